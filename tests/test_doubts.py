"""Warnings about accuracy stay with the answer."""

import dataclasses
import warnings
from functools import partial

import pytest

import hjsampler as hj
from hjsampler.doubts import collect_doubts
from hjsampler.errors import notify, warn


def _texts(caught):
    return [str(each.message) for each in caught]


def _score():
    return hj.solve(hj.Problem(hj.Brownian(dim=1, eps=1.0), hj.Gaussian(0.0, 1.0), (0, 1)))


@pytest.mark.parametrize("reissue", [True, False])
def test_only_doubts_are_collected_and_each_once(reissue):
    with warnings.catch_warnings(record=True, action="always") as caught, collect_doubts(reissue) as doubts:
        warn("a")
        warnings.warn("a", hj.HJWarning, stacklevel=1)
        notify("slow")
        warnings.warn("foreign", RuntimeWarning, stacklevel=1)
        with warnings.catch_warnings(action="ignore"):
            warn("of a trial run")
    assert doubts == ["a"]
    assert _texts(caught) == ["a"] * reissue + ["slow", "foreign"]


def test_the_callers_filters_decide_what_is_shown_but_not_what_is_kept():
    with warnings.catch_warnings(record=True, action="ignore") as caught, collect_doubts() as doubts:
        warn("a")
    assert doubts == ["a"] and not caught
    with warnings.catch_warnings(action="error"), pytest.raises(hj.HJWarning), collect_doubts():
        warn("a")


def test_an_enclosing_block_gets_only_what_is_reissued():
    with warnings.catch_warnings(action="ignore"), collect_doubts() as outer:
        with collect_doubts(reissue=False) as discarded:
            warn("a")
        with collect_doubts() as kept:
            warn("b")
    assert (outer, discarded, kept) == (["b"], ["a"], ["b"])


def test_a_saved_fit_repeats_its_doubts_and_the_result_has_those_of_both_stages(tmp_path):
    score = _score()
    assert hj.sample(score, 0.0, num_samples=10).doubts == ()
    score.doubts = ("The fit is in doubt.",)
    hj.save(score, tmp_path / "fit.ckpt")
    with pytest.warns(hj.HJWarning) as caught:
        posterior = hj.sample(hj.load(tmp_path / "fit.ckpt"), 30.0, num_samples=10)
    first, second = posterior.doubts
    assert first == "The fit is in doubt." and "almost never goes" in second
    assert _texts(caught) == [first, second]


def test_every_picture_shows_the_doubts_as_plain_text(tmp_path):
    doubt = r"The fit costs $\nonsense$."
    posterior = hj.sample(_score(), 0.0, num_samples=300)
    assert not posterior.plot().texts
    posterior = dataclasses.replace(posterior, doubts=(doubt,), parameters={"k": posterior.samples[:, :, 0, 0]})
    for draw in (posterior.plot, posterior.plot_parameters, partial(hj.plot_side_by_side, {1.0: posterior})):
        assert draw(tmp_path / "p.png").texts[0].get_text().replace(r"\$", "$") == f"In doubt: {doubt}"
