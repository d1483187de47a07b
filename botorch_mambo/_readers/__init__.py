"""Users' data on its way in. Nothing here knows of a run."""
