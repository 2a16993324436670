"""The operator's page of `ddeepc run --page`. It needs the extra `page`."""
