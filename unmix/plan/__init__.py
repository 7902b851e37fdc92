"""Every choice that is made once for a scene. Internal."""
