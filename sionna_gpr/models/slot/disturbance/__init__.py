"""All that arrives and is not channel: noise, interference and outliers."""
