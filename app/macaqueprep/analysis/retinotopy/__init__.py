"""Where in the visual field each voxel responds: the fit, and checks of its sense."""
