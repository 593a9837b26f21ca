import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.transforms.inputs.connectors.brokers import ReadMessages
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input


def test_beams_connector_is_refused_without_an_expansion_service(monkeypatch):
    monkeypatch.setattr(
        "fastgame_beam.transforms.inputs.connectors.brokers.ReadFromKafka", pytest.fail
    )
    with pytest.raises(FastGameError, match="expansion_service"):
        ReadMessages(Input(kafka=Kafka("localhost:1", "events"))).expand(None)
