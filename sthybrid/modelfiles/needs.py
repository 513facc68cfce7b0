"""What a run cannot do without, known here so that a file that lacks it is refused before JAX is imported."""

from collections.abc import Collection, Mapping
from typing import Any

from sthybrid.base.settings import MEANINGS, NEEDS_M, OR_MAX_ERROR, TRIGGERS, default_trigger, lacking
from sthybrid.modelfiles.places import Places, refusal


def check_trigger(
    settings: Mapping[str, Any], bounds: Collection[str], has_region: bool, places: Places
) -> None:
    """Refuse a tracking problem that lacks a setting of its trigger, or a constant and a way to derive it."""
    trigger = settings.get("trigger", default_trigger(settings, bool(bounds) or has_region))
    entry = TRIGGERS[trigger]
    needs = f"The {trigger} trigger{'' if 'trigger' in settings else ', which is the default here,'} needs"
    if missing := lacking(trigger, settings):
        advice = "".join(f"{name} is {MEANINGS[name]}. " for name in missing)
        advice += f"Give what is missing in [sampling], or as --set {missing[0]}=VALUE."
        advice += OR_MAX_ERROR * ("epsilon" in missing)
        raise refusal(places("sampling"), f"{needs} {' and '.join(missing)}. {advice}")
    needs_m = "max_error" in settings and "epsilon" in entry.settings and not entry.within
    if needs_m and not has_region and "m" not in bounds:
        raise refusal(places("sampling", "trigger"), f"The {trigger} trigger {NEEDS_M}")
    if not has_region and (missing := [name for name in entry.constants if name not in bounds]):
        advice = (
            "Such constants bound the derivatives of the objective. Give their values in [bounds], or give a "
            "[region] with a range for each variable, from which they are derived. Alternatively, use "
            'trigger = "local", which needs neither.'
        )
        raise refusal(places("bounds"), f"{needs} {', '.join(missing)}. {advice}")
