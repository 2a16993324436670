"""The files of a workspace: those that `ddeepc init` writes, and their upgrade."""
