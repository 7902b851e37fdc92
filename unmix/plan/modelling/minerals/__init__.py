"""Plans `--preset minerals`."""

from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.modelling.scene_statistics import learn_from_scene


def plan_minerals(draft: ModelDraft) -> None:
    if draft.options.prune or draft.options.spatial:
        learn_from_scene(draft)
