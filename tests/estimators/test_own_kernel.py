"""A user's kernel in the one-block estimator."""

import pickle

import numpy as np
import pytest
from frameworks import ON_TORCH, compiled, each_mode, gradients, heavy, only_torch, torch
from helpers import clustered, error_db, error_ratio, lattice, observe, relative
from own_kernels import Exponential
from sionna.phy.channel.tr38901 import AntennaArray

from sionna_gpr import GPRChannelEstimator, Kernel
from sionna_gpr.arrays import Geometry
from sionna_gpr.gp.kernels.adapter import Adapter
from sionna_gpr.gp.kernels.points import Pairs
from sionna_gpr.numerics import xp

RX, TX, ACTIVE = (2, 3), (1, 8), [0, 1, 4, 6]


class Cluster(Kernel):
    """One cluster with a Laplacian spectrum, around the direction cosines `u` and `v`."""

    bounds = {"u": (-1, 1), "v": (-1, 1), "spread": (0.005, 1)}
    priors = {"v": (0, 0.4)}

    def correlation(self, dy, dz, u, v, spread):
        phase = 2 * np.pi * (u * dy + v * dz)
        decay = 1 / (1 + 2 * (np.pi * spread) ** 2 * (dy**2 + dz**2))
        return self.ops.complex(decay * self.ops.cos(phase), decay * self.ops.sin(phase))


def link(rng, blocks=16, no=0.01):
    h = clustered(rng, blocks, RX, TX, [[-20, 10, 30, 0]], spread_deg=2.0)
    return h, observe(rng, h, ACTIVE, no).astype(np.complex64)


@pytest.mark.usefixtures("untraced")
def test_a_fixed_kernel_gives_the_dense_posterior(rng):
    kernels = {"rx_kernel": Exponential(2, 2), "tx_kernel": Exponential(0.7, 0.7)}
    layer = GPRChannelEstimator(RX, TX, ACTIVE, num_starts=1, precision="double", **kernels)
    _, z = link(rng, 1)
    posterior = layer.posterior(z, 0.01)

    def gram(shape, length):
        return np.exp(
            -np.linalg.norm(lattice(*shape)[:, None] - lattice(*shape), axis=2) / 2 / length
        )

    prior = float(posterior.hyperparameters["alpha"][0, 0]) * np.kron(gram(RX, 2), gram(TX, 0.7))
    seen = np.isin(np.arange(48) % 8, ACTIVE)
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + 0.01 * np.eye(24))
    assert relative(np.ravel(posterior.mean), gain @ z.ravel()) < 1e-5
    assert relative(np.ravel(posterior.variance), np.diag(prior - gain @ prior[seen])) < 1e-5
    with pytest.raises(ValueError, match="Read `hyperparameters`"):
        posterior.clusters()


@each_mode
def test_its_hyperparameters_are_learned_with_automatic_gradients(xla, rng):
    h, z = link(rng)
    layer = GPRChannelEstimator(RX, TX, ACTIVE, rx_kernel=Cluster(), tx_kernel=Cluster())

    def estimate(z):
        posterior = layer.posterior(z, 0.01)
        return posterior.mean, posterior.variance, posterior.hyperparameters["tx_u"]

    h_hat, err_var, u = compiled(estimate, xla)(z)
    assert error_db(h_hat, h) < -24
    assert 0.5 < error_ratio(h_hat, err_var, h) < 2
    assert np.median(np.abs(np.asarray(u)[:, 0] - np.sin(np.radians(30)))) < 0.02


class WithDerivative(Cluster):
    factor, calls = 1, 0

    def derivatives(self, dy, dz, **named):
        type(self).calls += 1
        slope = self.ops.complex(0 * dy, 2 * np.pi * self.factor * dy)
        return {"u": slope * self.correlation(dy, dz, **named)}


@pytest.mark.parametrize("kernel", [Cluster(), WithDerivative(), Exponential(0.1, 9)])
def test_the_pullback_is_the_gradient_of_the_scaled_kernel(kernel, rng):
    points = Geometry.of(RX).points("rx")
    adapter, pairs = Adapter(kernel, points, "rx"), Pairs.between(points, points)
    theta = xp.asarray(rng.uniform(-0.9, -0.1, (len(adapter.variables), 3)))
    w = xp.asarray(rng.normal(size=(len(pairs), 6)).view(complex))
    calls = WithDerivative.calls
    (expected,) = gradients(lambda x: xp.real(xp.conj(w) * adapter(x, pairs)[0]), theta)
    assert relative(adapter(theta, pairs)[1](w), np.asarray(expected)) < 1e-9
    assert WithDerivative.calls == calls + isinstance(kernel, WithDerivative)


@heavy
@pytest.mark.parametrize(
    "options",
    [
        {"paths": True},
        {"learning": "published"},
        {"codebook": np.fft.fft(np.eye(8), norm="ortho"), "active": range(8)},
    ],
)
def test_it_serves_one_end_with_the_other_options(options, rng):
    (h, z), options = link(rng, 4), {"active": ACTIVE} | options
    z = observe(rng, h @ options["codebook"].T, range(8), 0.01) if "codebook" in options else z
    layer = GPRChannelEstimator(RX, TX, tx_kernel=Cluster(), **options)
    assert error_db(layer(z, 0.01)[0], h) < -20
    assert np.all(np.asarray(gradients(lambda z: xp.abs(layer(z, 0.01)[0]), xp.asarray(z))[0]) != 0)


@heavy
def test_two_polarisations_get_their_gains_and_correlation(rng):
    h = clustered(rng, 8, RX, (1, 4), [[-20, 10, 30, 0]], spread_deg=1.0)
    h, active = np.concatenate([h, 0.5j * h], axis=2), [0, 1, 3, 6]
    dual = AntennaArray(1, 4, "dual", "cross", "omni", 3.5e9)
    layer = GPRChannelEstimator(RX, dual, active, tx_kernel=Cluster())
    assert error_db(layer(observe(rng, h, active, 0.001), 0.001)[0], h) < -20


@only_torch
def test_gradients_are_found_in_inference_mode_too(rng):
    layer, (_, z) = GPRChannelEstimator(RX, TX, ACTIVE, tx_kernel=Cluster()), link(rng, 2)
    with torch.inference_mode():
        h_hat, _ = layer(z, 0.01)
    np.testing.assert_array_equal(h_hat, layer(z, 0.01)[0])


@pytest.mark.usefixtures("untraced")
def test_a_saved_layer_keeps_its_kernel(rng, tmp_path):
    layer = GPRChannelEstimator(RX, TX, ACTIVE, tx_kernel=Exponential(3, 4), num_iterations=2)
    assert layer.get_config()["format_version"] == 6
    z = link(rng, 1)[1]
    if ON_TORCH:
        loaded = pickle.loads(pickle.dumps(layer))
    else:
        import keras

        pilots = keras.Input(z.shape[1:], dtype="complex64")
        keras.Model(pilots, layer(pilots, 0.01)).save(path := tmp_path / "model.keras")
        loaded = keras.models.load_model(path, {"Exponential": Exponential}).layers[-1]
    np.testing.assert_array_equal(loaded(z, 0.01)[0], layer(z, 0.01)[0])


def variant(correlation=Cluster.correlation, base=Cluster, **attributes):
    return type("Mine", (base,), {"correlation": correlation, **attributes})()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tx_kernel": Cluster}, r"MyKernel\(\)"),
        ({"tx_kernel": Cluster(), "tx_order": 2}, "Leave it or `tx_kernel` out"),
        ({"tx_kernel": Cluster(), "tx_array": 8}, "needs the antennas' places"),
        ({"tx_kernel": Exponential(2, 1)}, "the lowest first"),
        ({"tx_kernel": variant(bounds={"u": 1})}, "two numbers"),
        ({"tx_kernel": variant(priors={"w": (0, 1)})}, "must be in `bounds`"),
        ({"tx_kernel": variant(bounds={"u": (0, 1)}, priors={})}, r"takes.*\['u'\]"),
        ({"tx_kernel": variant(lambda k, dy, dz, **_: np.ones(3))}, "not with NumPy"),
        ({"tx_kernel": variant(lambda k, dy, dz, **_: k.ops.sqrt(dy))}, "NaN"),
        ({"tx_kernel": variant(lambda k, dy, dz, **_: k.ops.exp(-dy))}, "not Hermitian"),
        ({"tx_kernel": variant(lambda k, dy, dz, **_: 1 - dy**2)}, "not positive semidefinite"),
        ({"tx_kernel": variant(base=WithDerivative, factor=-1)}, "gradient by 'u'"),
        ({"tx_kernel": variant(derivatives=lambda k, dy, dz, **_: {"w": dy})}, "'w'.*`bounds`"),
    ],
)
def test_a_mistake_is_explained_when_the_layer_is_built(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GPRChannelEstimator(**{"rx_array": RX, "tx_array": TX, "active": ACTIVE} | options)


def root_of_a_bound_of_zero(k, dy, dz, u, a):
    return k.ops.exp(k.ops.complex(-k.ops.sqrt(a) * dy**2, 2 * np.pi * u * dy))


def overflows_in_single_precision(k, dy, dz, u, a):
    return k.ops.exp(k.ops.complex(200 - a * dy**2, 2 * np.pi * u * dy))


def cancels_at_zero(k, dy, dz, u, a):
    x = (a + 0.1) * dy + 1e-30
    return k.ops.complex((1 - k.ops.cos(x)) / x**2, 0 * x) * root_of_a_bound_of_zero(
        k, dy, dz, u, 0 * u + 1e-9
    )


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize(
    ("correlation", "most"),
    [
        (root_of_a_bound_of_zero, 6),
        (root_of_a_bound_of_zero, 0),
        (overflows_in_single_precision, 6),
        (cancels_at_zero, 6),
    ],
)
def test_a_valid_kernel_with_awkward_arithmetic_gives_no_nan(correlation, most, rng):
    kernel = variant(correlation, bounds={"u": (-1, 1), "a": (0, most)}, priors={})
    h = clustered(rng, 2, RX, TX, [[-20, 10, 30, 0]], spread_deg=0.0)  # which drives `a` to 0
    layer = GPRChannelEstimator(RX, TX, ACTIVE, tx_kernel=kernel)
    assert error_db(layer(observe(rng, h, ACTIVE, 0.001), 0.001)[0], h) < -20


def test_a_product_of_two_sincs_is_defined_along_the_axes():
    def sincs(k, dy, dz, **_):
        return k.ops.sin(dy) / dy * k.ops.sin(dz) / dz

    points = Geometry.of((2, 2)).points("tx")
    pairs = Pairs.between(points, points)
    values, _ = Adapter(variant(sincs), points, "tx")(xp.zeros([3, 1], xp.float64), pairs)
    expected = np.sinc(pairs.lags(("tx_y", "tx_z")) / 2 / np.pi).prod(axis=1)
    np.testing.assert_allclose(values[:, 0], expected, atol=1e-9)


def test_a_white_part_at_a_step_of_zero_is_kept():
    kernel = variant(lambda k, dy, dz, **_: k.ops.where(dy == 0, 0 * dy + 2, 0 * dy + 1))
    points = Geometry.of((1, 3)).points("tx")
    pairs = Pairs.between(points, points)
    values, _ = Adapter(kernel, points, "tx")(xp.zeros([3, 1], xp.float64), pairs)
    np.testing.assert_allclose(pairs.expand(values)[0], (np.eye(3) + 1) / 2)
