"""The demo of the steel part, which uses limits, actuators, slow sensors, the review and C together."""

import pytest
import steel_part

import dolfhjb


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dolfhjb.SensorWarning")
def test_the_hot_spot_is_held_on_other_plants_and_when_a_thermocouple_fails(tmp_path):
    summary = steel_part.main(["--output", str(tmp_path)])
    assert summary["converged"]
    assert summary["hottest"]["dolfhjb"] == pytest.approx(900.0, abs=0.5)
    # With 4 and 16 times as many steps, it is 968.594 and 968.597 K.
    assert summary["hottest"]["clipped LQR"] == pytest.approx(968.6, abs=0.25)
    assert summary["hottest at the corners"] < 905.0

    # The third lies deep inside, where the other two say least of it.
    model = steel_part.make_model()
    controller = dolfhjb.load(tmp_path / "controller.npz", model)
    law = dolfhjb.output_feedback(controller, steel_part.thermocouples(model), offset_free=True)
    run, named_at = steel_part.run_with_a_fault(model, law, failing=2, when=200.0)
    assert max(named_at, summary["fault named at"]) < 200.0 + 5 * steel_part.DT
    assert run.y.max() < 900.0
