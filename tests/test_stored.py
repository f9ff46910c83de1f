"""What users store opens in a new process, and goes on meaning the same."""

import pickle

import pyro
import pytest
import stored
import torch
from structures import DATA, MIXED, run_python
from torch.testing import assert_close

import torch_boundcorr as bc


def in_new_process(function, folder, with_pyro):
    code = f"import sys, stored; stored.{function}(sys.argv[1], {with_pyro}); print('done')"
    assert run_python(code, folder).stdout.strip() == "done"


@pytest.mark.parametrize("with_pyro", [False, True])
@pytest.mark.quick_cases("False")
def test_files_from_format_1_load(with_pyro):
    in_new_process("read", DATA / "format1", with_pyro)


@pytest.mark.parametrize("written_with_pyro", [False, True])
@pytest.mark.long
def test_files_pass_between_processes_with_and_without_pyro(written_with_pyro, tmp_path):
    in_new_process("write", tmp_path, written_with_pyro)
    in_new_process("read", tmp_path, not written_with_pyro)


@pytest.mark.usefixtures("backend", "fresh_pyro")
def test_the_guarded_maps_files_load():
    saved, head = torch.load(DATA / "guarded" / "all.pt", weights_only=False), stored.guarded_head()
    assert saved["objects"] == stored.guarded_objects()
    for constraint, x, free in saved["pairs"]:
        factor = bc.GuardedCorrCholeskyTransform(constraint)(x)
        assert_close(bc.free_correlations(factor, constraint), free, rtol=0, atol=1e-8)
    head.load_state_dict(saved["state"])
    pyro.get_param_store().load(DATA / "guarded" / "store.pt")
    assert_close([head(stored.X), pyro.param("L")], [saved["output"], saved["L"]], **stored.CLOSE)


def test_a_pickled_constraint_holds_the_structure_and_no_cache():
    constraint = bc.bounded_corr_cholesky(**MIXED)
    assert constraint.__getstate__() == {"format": 1, "structure": MIXED | {"names": None}, "method": "auto"}
    assert len(pickle.dumps(bc.bounded_corr_cholesky(100, lower=0.0))) < 200


def test_a_later_format_is_refused():
    constraint = bc.bounded_corr_cholesky(**MIXED)
    with pytest.raises(ValueError, match="saved in format 2.*upgrade"):
        object.__new__(type(constraint)).__setstate__(constraint.__getstate__() | {"format": 2})


@pytest.mark.usefixtures("fresh_pyro")
def test_files_from_release_2_load():
    folder = DATA / "release_0.2.0"
    stored.read(folder, with_pyro=True)
    saved, layer = torch.load(folder / "new.pt", weights_only=False), stored.parametrized()
    prior = saved["prior"]
    assert_close(
        prior.log_prob(torch.distributions.biject_to(prior.support)(stored.X)), saved["log_prob"], rtol=0, atol=1e-6
    )
    layer.load_state_dict(saved["layer"])
    saved["freed"].load_state_dict(saved["freed"].state_dict())
    assert_close(layer.weight, saved["freed"].weight, **stored.CLOSE)
    with pytest.warns(UserWarning, match="method='guarded', but a network uses the radial map"):
        head = bc.nn.CorrelationHead(4, saved["head"].constraint)
    head.load_state_dict(saved["head state"])
    assert_close([head(stored.X), saved["head"](stored.X)], [saved["output"]] * 2, **stored.CLOSE)
    assert isinstance(bc.summary(layer.weight, prior), pickle.loads((folder / "frame.pkl").read_bytes()))


@pytest.mark.usefixtures("fresh_pyro")
def test_the_results_of_release_4_give_what_they_gave():
    torch.set_default_dtype(torch.float32)
    saved = pickle.loads((DATA / "release_0.4.0" / "results.pkl").read_bytes())
    assert torch.equal(saved["posterior"].correlations, saved["correlations"])
    assert str(saved["posterior"]) == saved["text"]
    for mcmc in (saved["mcmc"], pickle.loads(pickle.dumps(saved["mcmc"]))):
        assert_close(mcmc.get_samples(group_by_chain=True), saved["samples"], rtol=0, atol=0)
        assert_close(mcmc.diagnostics()["scale"]["n_eff"], saved["n_eff"])
        assert bc.summary(mcmc, "L")["mean"].tolist() == pytest.approx(saved["means"])
        assert mcmc.to_arviz().posterior["scale"].shape == (2, 20, 4)
    mcmc.run(torch.randn(30, 4))
    assert not torch.equal(mcmc.get_samples(group_by_chain=True)["L"], saved["samples"]["L"])


@pytest.mark.usefixtures("fresh_pyro")
def test_the_results_of_release_5_give_what_they_gave():
    torch.set_default_dtype(torch.float32)
    saved = torch.load(DATA / "release_0.5.0" / "results.pt", weights_only=False)
    rows, mcmc, svi = saved["rows"], saved["mcmc"], saved["svi"]
    assert_close(mcmc.get_samples(group_by_chain=True), saved["samples"], rtol=0, atol=0)
    assert bc.summary(mcmc, "L")["mean"].tolist() == pytest.approx(saved["means"])
    assert mcmc.to_arviz().log_likelihood["y"].shape == (2, 200, 40)

    pyro.get_param_store().set_state(saved["store"])
    assert_close(svi.guide.median(rows), saved["median"])
    assert bc.summary(svi, "L")["mean"].tolist() == pytest.approx(saved["guide's means"], abs=1e-5)
    svi.step(rows)
    assert {state["state"][0]["step"].item() for state in svi.optim.get_state().values()} == {2001}

    head = stored.stored_head()
    head.load_state_dict(saved["head state"])
    assert_close([own(rows).log_prob(rows) for own in (head, saved["head"])], [saved["log_prob"]] * 2)


@pytest.mark.usefixtures("fresh_pyro")
def test_the_results_of_release_6_give_what_they_gave():
    torch.set_default_dtype(torch.float32)
    saved = torch.load(DATA / "release_0.6.0" / "results.pt", weights_only=False)
    fresh = bc.AutoRecentred(stored.stored_hierarchy)
    fresh.load_state_dict(saved["state"])
    for guide in (fresh, saved["guide"]):
        pyro.clear_param_store()
        assert_close(guide.median(saved["rows"]), saved["median"])
        pyro.set_rng_seed(1)
        assert_close(guide(saved["rows"]), saved["draw"])
    (value, error), (stored_value, stored_error) = saved["mcmc"].log_evidence(), saved["log evidence"]
    assert abs(value - stored_value) < 4 * max(error, stored_error) < 0.3
