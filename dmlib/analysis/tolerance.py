"""How much background and resolution the paper's estimators bear. Users' notebooks import these."""

from dmlib.estimators.paper.cautions import tolerated_background_events, tolerated_resolution_kev

__all__ = ["tolerated_background_events", "tolerated_resolution_kev"]
