# Where dvc.yaml finds the library's code, so that a change to it makes the right stages stale.
library: ddeepc
layout: 3
