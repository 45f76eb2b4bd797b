"""The base station: estimators, tracking, the engine, the store and the service."""
