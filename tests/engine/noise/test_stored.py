import json
import pickle

import numpy as np
import pytest

from engine.noise import NoiseModel, estimate_model
from tests.engine.noise.scenes import cells, gaussian, poisson


def test_a_measured_model_survives_json_and_pickle_exactly():
    grey = poisson(8 * cells()) + 0.5 * gaussian((320, 320), 0.7)
    model = estimate_model((grey + 0.1 * gaussian((3, 320, 320)))[:, None], [(0, 1, 2)])
    assert model.colours
    assert model.channels[0].bias
    assert NoiseModel.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False))) == model
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_model_is_described_in_a_camera_s_terms():
    channel = {"gain": 2, "read_noise": 3, "offset": 100, "level": 108, "correlation": [[1, 0.4]]}
    assert NoiseModel.from_dict({"format_version": 1, "channels": [channel]}).describe() == (
        "σ 5 at level 108, gain 2, read noise 3 at offset 100, correlation 0.40 along x and 0.00 along y"
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "newer"),
        ({"format_version": None}, "format_version"),
        ({"channels": []}, "empty"),
        ({"channels": [3]}, "must be an object"),
        ({"channels": [{}]}, "needs sigma"),
        ({"channels": [{"sigma": 1, "gian": 2}]}, "gian"),
        ({"channels": [{"sigma": -1}]}, "negative"),
        ({"channels": [{"sigma": "1,5"}]}, "finite number"),
        ({"channels": [{"sigma": np.nan}]}, "finite number"),
        ({"channels": [{"sigma": 9, "read_noise": 3}]}, "make it 3"),
        ({"channels": [{"gain": 2, "level": 0}]}, "typical signal"),
        ({"channels": [{"sigma": 1, "correlation": [[0.5]]}]}, "start with 1"),
        ({"channels": [{"sigma": 1, "correlation": [[1, 0.9]]}]}, "negative variance"),
        ({"channels": [{"sigma": 1, "correlation": [[1, 0.1], [0.1]]}]}, "equally long"),
        ({"channels": [{"sigma": 1, "bias": [[1, 2, 3]]}]}, "pairs"),
        ({"colours": [{"channels": [0, 1, 2], "covariances": [[[1]]] * 3}]}, "three of the model's"),
    ],
)
def test_a_faulty_model_is_refused_with_the_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        NoiseModel.from_dict({"format_version": 1, "channels": [{"sigma": 1}]} | change)


@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        ({"speckle": 0.5, "sigma": 1}, "needs a read_noise"),
        ({"gain": 1, "rician": True}, "only one of"),
        ({"sigma": 1, "sparse": True}, "need a gain"),
        ({"sigma": 1, "rician": "yes"}, "true or false"),
        ({"sigma": 1, "fills": 0}, "must be a list"),
        ({"sigma": 1, "variation": {"shape": [4]}}, "the height and the width"),
        ({"sigma": 1, "variation": {"shape": [4, 4], "stack": [[1]]}}, "for each axis"),
        ({"sigma": 1, "variation": {"shape": [4, 4], "place": [[1, 0]]}}, "factors from"),
        ({"sigma": 1, "check": {"lowest": 1}}, "highest"),
    ],
)
def test_a_faulty_channel_of_version_2_is_refused_with_the_cause(channel, cause):
    with pytest.raises(ValueError, match=cause):
        NoiseModel.from_dict({"format_version": 2, "channels": [channel]})


def test_a_model_of_version_1_stays_one_and_takes_no_newer_key():
    old = {"format_version": 1, "channels": [{"sigma": 1}]}
    assert NoiseModel.from_dict(old).to_dict()["format_version"] == 1
    with pytest.raises(ValueError, match="unknown key 'spots'"):
        NoiseModel.from_dict(old | {"spots": True})
