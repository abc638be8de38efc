% Writes the two files beside it. They were made with Octave 10.3.
z = reshape(1:24, 2, 3, 4) * (1 + 2i);
active = 1:2:5;
no = 0.01;
gain = 2i;
small = single(real(z));
counts = int16([1 2 3; 4 5 6]);
flags = [true false];
note = 'text';
nothing = zeros(0, 3);
identity = eye(2) * 1i;
run.H = z(:, :, 1);
run.inner.no = single(0.5);
slots = arrayfun(@(k) k * z(:, :, 1), reshape(1:12, 3, 4), 'UniformOutput', false);
users = struct('H', {z(:, :, 1), z(:, :, 2)});
save -hdf5 hdf5.mat
save -v7 v7.mat
