import numpy as np
import pytest

from engine.bm3d.groups import Groups, Window, ranked_offsets
from engine.bm3d.matching import Guide, match
from engine.bm3d.method import Bm3d, Bm3dPw
from engine.bm3d.segments import within_segments
from engine.bm3d.transforms import TRANSFORMS
from engine.stage import StackNoise
from tests.engine import naive, naive_learned
from tests.engine.scenes import correlated, drifting, run, run_stack, scene, white
from tests.engine.test_stages import assert_tiles_alike


@pytest.mark.parametrize(
    ("name", "size"),
    [("bior1.5", 8), *((name, size) for name in ("dct", "haar", "hadamard") for size in (1, 2, 8, 32))],
)
def test_a_transform_has_the_textbook_basis_and_an_exact_inverse(name, size):
    transform, wanted = TRANSFORMS[name], naive.matrix(name, size)
    basis = transform.matrix(size)
    unit = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    # Order and sign are free, as every coefficient is shrunk alike.
    np.testing.assert_allclose(abs(unit @ wanted.T).max(axis=0), 1)
    restored = transform.backward(list(basis / transform.gains(size)[:, None]))
    np.testing.assert_allclose(restored, np.eye(size), atol=1e-12)


@pytest.mark.parametrize(
    ("step", "size", "radius"),
    [(4, 16, 5), (4, 8, 2), (4, 32, 4), (3, 8, 3), (2, 2, 3), (1, 1, 1), (8, 8, 22), (6, 16, 1), (7, 4, 6)],
)
def test_matching_finds_the_groups_of_an_exhaustive_search(step, size, radius):
    # Small whole numbers: distances are exact, and ties are common.
    shape = 2, 2 * radius + 18, 2 * radius + 90
    noisy, estimate = np.random.default_rng(step).integers(0, 4, shape).astype(np.float32)
    guide = (noisy + 3 * estimate) / 4
    rows, columns = (range(radius + 1, extent - radius - 7, step) for extent in guide.shape)
    handicap = np.random.default_rng(0).integers(0, 4, (2 * radius + 1,) * 2) / 32
    planes, references = Guide(noisy[None], estimate[None], np.float32(0.25)), (np.arange(1), rows, columns)
    groups = match(planes, references, Window(radius), size, 1.375, handicap[None])
    for i, y in enumerate(rows):
        for j, x in enumerate(columns):
            wanted = naive.group(
                guide, y, x, radius, size, 1.375, lambda *o: handicap[o[0] + radius, o[1] + radius]
            )
            members = groups.members[0, i, j, : groups.sizes[0, i, j]]
            np.testing.assert_array_equal(ranked_offsets(radius)[members] + np.array([y, x]), wanted)


def test_matching_refuses_a_window_that_leaves_the_array():
    plane = np.zeros((1, 13, 14), np.float32)
    with pytest.raises(ValueError, match="leaves the array"):
        match(
            Guide(plane, plane, np.float32(1)),
            (np.arange(1), range(3, 4), range(3, 4)),
            Window(3),
            8,
            1,
            np.zeros((1, 7, 7)),
        )


@pytest.mark.parametrize(
    ("settings", "covariance"),
    [
        ({}, white()),
        ({"grid": "chessboard"}, white(3)),
        ({"steepness": 5.0}, correlated()),
        ({"segments": 2}, white()),
        ({"search": "hierarchical", "search_radius": 9, "step": 6, "match_threshold": 3.0}, correlated()),
        ({"match_threshold": 3.0, "wiener_match_threshold": 0.5}, white()),
        ({"step": 3, "group_size": 8, "wiener_group_size": 32}, correlated(3)),
        ({"group_size": 8, "wiener_group_size": 8, "group_transform": "hadamard"}, correlated()),
        (
            {"group_size": 4, "transform": "dct", "wiener_transform": "bior1.5", "group_transform": "dct"},
            white(),
        ),
    ],
)
def test_both_stages_agree_with_the_paper(settings, covariance):
    assert_agrees_with_the_paper(Bm3d(**{"search_radius": 3} | settings), covariance)


def test_probabilistic_weights_agree_with_the_thesis():
    assert_agrees_with_the_paper(Bm3dPw(search_radius=3, match_threshold=3.0), correlated())


@pytest.mark.parametrize(("contrast", "wanted"), [(4, [0, -4, -2, 1]), (1, [0, 3, -4, 4])])
def test_a_segmented_group_keeps_to_its_side_of_an_edge_unless_that_is_faint(contrast, wanted):
    plane = np.zeros((1, 24, 24), np.float32)
    plane[..., 14:] = contrast  # The patches from column 4 to 12 have from none to three quarters of it.
    ranks = [ranked_offsets(4).tolist().index([0, dx]) for dx in (0, 3, -4, 4, -2, 2, 1, -1)]
    corner = np.array([0]), np.array([8]), np.array([8])
    found = Groups(plane.shape, *corner, Window(4), np.uint16([[[ranks]]]), np.uint8([[[8]]]))
    kept = within_segments(plane, found, 4)
    assert ranked_offsets(4)[kept.members[0, 0, 0, : kept.sizes[0, 0, 0]], 1].tolist() == wanted


@pytest.mark.parametrize(
    "settings",
    [{"search": "hierarchical"}, {"search": "hierarchical", "step": 2, "segments": 2, "steepness": 8.0}],
)
def test_tiles_change_no_bit_with_the_other_searches(settings):
    stages = Bm3d.from_preset("default", settings).stages()
    for start in range(40, 44):
        assert_tiles_alike(stages, (90, range(start, 71)), (150, range(start + 1, 99)), correlated())


def test_a_hierarchical_search_is_refused_where_references_cannot_be_halved():
    with pytest.raises(ValueError, match="needs an even step"):
        Bm3d(search="hierarchical", step=3)


def assert_agrees_with_the_paper(method, covariance):
    noisy, previous = scene((13, 141), len(covariance)), None
    for stage in method.stages():
        wanted = naive.bm3d_stage(noisy, previous, covariance, stage)
        error = abs(run(stage, noisy, previous, covariance) - wanted)
        # float32 may put the odd coefficient or match on the other side of a threshold.
        assert np.quantile(error, 0.9) < 1e-5
        assert error.max() < 0.1
        previous = wanted.astype(np.float32)


@pytest.mark.parametrize(
    ("shape", "noise", "settings"),
    [
        ((1, 9, 135), StackNoise(correlated(3)), {"search_radius": 6}),
        ((7, 5, 70), StackNoise(correlated(), (0.4, 0.2)), {"stack_radius": 3}),
        ((3, 6, 9), StackNoise(white(2)), {"stack_radius": 2}),
    ],
)
def test_learned_stages_agree_with_their_plain_statement(shape, noise, settings):
    method, noisy, previous = (
        Bm3d.from_preset("default", settings),
        drifting(shape, len(noise.covariance)),
        None,
    )
    for stage in method.stack_stages(shape[0]) if shape[0] > 1 else method.stages():
        wanted = naive_learned.bm3d_stage(noisy, previous, noise, stage)
        error = abs(run_stack(stage, noisy, previous, noise) - wanted)
        assert np.quantile(error, 0.8) < 1e-4
        assert error.max() < 0.1
        previous = wanted.astype(np.float32)


@pytest.mark.parametrize("preset", ["fast", "default"])
def test_learned_shrinkage_keeps_whatever_is_far_above_the_noise(preset):
    noisy, estimate = np.random.default_rng(0).normal(0, 3000, (1, 40, 40)).astype(np.float32), None
    for stage in Bm3d.from_preset(preset, {}).stages():
        estimate = run(stage, noisy, estimate)
    np.testing.assert_allclose(estimate, noisy, atol=0.5)


def test_a_parameter_of_the_papers_shrinkage_asks_for_it():
    assert Bm3d.from_preset("default", {"hard_threshold": 3.0}).stages() == Bm3d(hard_threshold=3.0).stages()
    assert Bm3d.from_preset("default", {"search_radius": 7}).shrinkage == "learned"
    with pytest.raises(ValueError, match="hard_threshold needs shrinkage=plain"):
        Bm3d.from_preset("default", {"hard_threshold": 3.0, "shrinkage": "learned"})


@pytest.mark.parametrize(("radius", "step"), [(1, 8), (2, 7), (22, 8), (22, 5)])
def test_strips_join_at_the_extremes_of_radius_and_step(radius, step):
    stage, noisy = Bm3d(search_radius=radius, step=step).stages()[0], scene((3, 262))
    np.testing.assert_allclose(run(stage, noisy), naive.bm3d_stage(noisy, None, white(), stage), atol=0.02)


@pytest.mark.parametrize("step", range(2, 9))
def test_every_pixel_of_every_channel_is_covered_at_any_step(step):
    noisy, estimate = scene((30, 33), 3), None
    for stage in Bm3d(
        search_radius=1, step=step, group_size=1, wiener_group_size=1, grid="chessboard"
    ).stages():
        estimate = run(stage, noisy, estimate, white(3))
        assert np.isfinite(estimate).all()


def test_a_faint_level_is_not_shrunk_to_zero():
    faint, previous = np.full((1, 20, 20), 0.01, np.float32), None
    for stage in Bm3d().stages():
        previous = run(stage, faint, previous)
        np.testing.assert_allclose(previous, 0.01, rtol=1e-5)
