"""`ddeepc serve`: its servers, and the deployments that run the stages through DVC."""
