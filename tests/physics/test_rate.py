"""The public form factor and least speed, against the plain formulas of the benchmark."""

import numpy as np
import plain_loop
import pytest
from helpers import close

import dmlib

Q_KEV = np.array([0.5, 5, 30, 80])


@pytest.mark.parametrize("name", ["Si28", "Ge76", "Xe136"])
def test_the_form_factor_and_the_least_speed(name):
    nucleus = dmlib.nucleus(name)
    assert dmlib.form_factor2(Q_KEV, name) == close(plain_loop.form_factor2(Q_KEV, nucleus))
    assert dmlib.vmin_km_s(Q_KEV, name, 40) == close(plain_loop.alpha(nucleus, 40) * Q_KEV**0.5)


@pytest.mark.parametrize("form_factor", ["woods_saxon", "helm", "thin_shell", "shell_model"])
def test_each_form_factor_falls_from_one(form_factor):
    at_rest, later = dmlib.form_factor2([0, 10], "Ge73", form_factor)
    assert at_rest == close(1) and 0.5 < later < 1


def test_the_thin_shell_is_a_bessel_function_at_low_energy():
    nucleus = dmlib.nucleus("F19")
    q = np.sqrt(2e-6 * nucleus.mass_gev * Q_KEV) / plain_loop.HBAR_C
    x = q * 19 ** (1 / 3)  # Lewin and Smith's radius of the shell is A^⅓ fm.
    assert dmlib.form_factor2(Q_KEV, "F19", "thin_shell") == close((np.sin(x) / x) ** 2)


@pytest.mark.parametrize(
    "arguments", [(-1, "Ge76"), (5, "NaI"), (5, "Ge76", "Helm"), (5, "Ge76", "thin_shell")]
)
def test_a_form_factor_that_does_not_exist_is_refused(arguments):
    with pytest.raises(dmlib.DmlibError):
        dmlib.form_factor2(*arguments)
