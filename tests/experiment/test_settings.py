import shutil

import pytest
import torch

from asvadv import AsvadvError
from asvadv.attacks import FGSM, MIFGSM, Goal, Margin
from asvadv.experiment.settings import Section, Settings


@pytest.fixture
def folder(repo, tmp_path):
    return shutil.copytree(repo / "recipes/LibriSpeech/hparams", tmp_path / "hparams")


def training(folder, flags, system="hat10", preset="mini"):
    return Settings(folder, preset, flags).section("train", system).build().keywords


def test_flags_beat_the_preset_and_a_system_keeps_its_own_keys(folder):
    flags = "--epochs=7 --eps 1e-3 --crop-seconds 2 --systems.fgsm_at.epochs 9"
    hat, fgsm = training(folder, flags), training(folder, flags, "fgsm_at")
    assert (hat["epochs"], hat["crop_seconds"], hat["adversary"].eps) == (7, 2, 0.001)
    assert fgsm["epochs"] == 9 and isinstance(fgsm["adversary"], FGSM)
    assert training(folder, flags, "standard")["adversary"] is None


@pytest.mark.parametrize("quote", ["", "'", '"'])
def test_tagged_values_can_be_overridden(folder, quote):
    tagged = "!new:asvadv.attacks.MIFGSM {eps: !ref <eps>, momentum: 0.6, objective: !ref <margin>}"
    flags = (
        f"--adversary {quote}{tagged}{quote} --margin.margin 5 --optimizer !name:torch.optim.Adam"
    )
    built = training(folder, flags)
    assert type(built["adversary"]) is MIFGSM and built["adversary"].momentum == 0.6
    assert built["adversary"].objective.margin == 5 and built["optimizer"] is torch.optim.Adam


def test_references_and_objects_take_plain_overrides(folder):
    flags = "--train_eps 0.004 --adversary.restarts 2 --optimizer {weight_decay: 0.5}"
    built = training(folder, flags, preset="paper")
    assert (built["adversary"].eps, built["adversary"].restarts) == (0.004, 2)
    assert built["optimizer"].keywords == {"lr": 0.1, "momentum": 0.9, "weight_decay": 0.5}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--epoch 3", "no setting 'epoch'; did you mean 'epochs'"),
        ("--margin.margn 3", "no setting 'margin.margn'; did you mean 'margin'"),
        ("--adversary.restart 3", "no setting 'adversary.restart'; did you mean 'restarts'"),
        ("--systems.hat10.epoch 3", "systems.hat10: there is no setting 'epoch'; did you mean"),
        ("--eps 0,002", "'eps' must be a number"),
        ("--epochs 2.5", "'epochs' must be int"),
        ("--epochs null", "'epochs' must be int"),
        ("--eps", "--eps has no value"),
        ("epochs 3", "expected '--key value'"),
        ("--bounds [1", "not YAML"),
        ("--eps !ref <epz>", "epz"),
        ("--eps -1", "eps must be finite"),
        ("--model !name:asvadv.models.Nothing", "no such entity"),
    ],
)
def test_a_mistyped_override_is_refused_with_the_nearest_name(folder, flags, message):
    with pytest.raises(AsvadvError, match=message):
        training(folder, flags)


def test_a_mistake_in_a_preset_is_placed_by_file_and_line(folder):
    (folder / "mine.yaml").write_bytes("# mine\r\nepochs: 3\r\nbatchsize: 2\r\n".encode("utf-16"))
    with pytest.raises(AsvadvError, match=r"mine\.yaml:3: .*'batch_size'"):
        Settings(folder, "mine")


def test_a_job_depends_only_on_the_settings_that_reach_it(folder):
    def flat(flags, system):
        return Settings(folder, "mini", flags).section("train", system).flat()

    assert flat("--eps 0.01", "standard") == flat("", "standard")
    assert flat("--eps 0.01", "hat10") != flat("", "hat10") == flat("--sweep_steps 7", "hat10")


@pytest.mark.parametrize("preset", ["mini", "small", "paper"])
def test_each_preset_builds_every_step_and_the_papers_adversaries(folder, preset):
    settings = Settings(folder, preset)
    steps = [
        k for k, v in settings.resolved().items() if "asvadv.steps" in str(getattr(v, "tag", ""))
    ]
    assert len(steps) == 13 and all(callable(settings.section(step).build()) for step in steps)
    logits, goal = torch.randn(4, 5), Goal(torch.arange(4), clean_logits=torch.randn(4, 5))
    attacks = {
        s: training(folder, "", s, preset)["adversary"] for s in ("pgd10_at", "fs10_at", "hat10")
    }
    value = {system: attack.objective(logits, goal) for system, attack in attacks.items()}
    expected = value["pgd10_at"] + value["fs10_at"] + Margin(50)(logits, goal)
    torch.testing.assert_close(value["hat10"], expected)
    assert {(a.eps, a.steps, a.relative_step) for a in attacks.values()} == {(0.002, 10, 0.2)}


def test_systems_that_share_an_anchor_change_apart(repo):
    flags = "--systems.pgd10_at.train.clean_weight 3.0"
    settings = Settings(repo / "recipes/ASVspoof2019/hparams", "paper", flags)
    weights = [settings.resolved(s)["train"]["clean_weight"] for s in ("pgd10_at", "vgg_pgd10_at")]
    assert weights == [3.0, 0.0]


def test_null_is_refused_where_a_step_needs_an_object(repo):
    settings = Settings(repo / "recipes/ASVspoof2019/hparams", "paper", "--filters null")
    with pytest.raises(AsvadvError, match=r"'feature_attacks\.defenses' cannot be null"):
        settings.section("feature_attacks", "standard").build()


def test_the_suites_long_run_can_be_set_though_the_yaml_leaves_it_out(folder):
    audit = Settings(folder, "mini", "--ensemble.long_run 0").section("audit", "hat10").build()
    assert audit.keywords["ensemble"]["long_run"] == 0
    with pytest.raises(AsvadvError, match="did you mean 'long_run'"):
        Settings(folder, "mini", "--ensemble.long_runs 0")


@pytest.mark.parametrize("recipe", ["ASVspoof2019", "BTAS", "LibriSpeech", "VoxCeleb1"])
def test_a_section_alone_is_as_in_the_whole_resolved_tree(repo, recipe):
    settings = Settings(repo / "recipes" / recipe / "hparams", "small")
    layers = {"BTAS": ["lstm_fusion"], "VoxCeleb1": ["robust", "gl_mel"]}.get(recipe, ["robust"])
    before = settings.text()
    for name, whole in settings.resolved(*layers).items():
        assert settings.section(name, *layers).flat() == Section(name, whole).flat()
    assert settings.text() == before
