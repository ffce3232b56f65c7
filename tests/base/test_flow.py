import jax
import jax.numpy as jnp
import numpy as np

from bbgky_jax.base.flow import bounded_loop


def halved(x, most=500):
    return bounded_loop(lambda x: x > 1, lambda x: x / 2, x, most)


def test_a_bounded_loop_stops_at_its_condition_or_its_bound_and_has_a_gradient():
    starts = jnp.array([0.5, 3.0, 2.0**40 * 1.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(halved)))(starts)
    np.testing.assert_array_equal(values, [0.5, 0.75, 0.75])
    np.testing.assert_array_equal(slopes, [1, 0.25, 2.0**-41])
    assert halved(starts[2], 17) == starts[2] / 2**17
