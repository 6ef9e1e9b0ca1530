from tests.service.conftest import api, processes, start_service, toy_kind

__all__ = ["api", "processes", "start_service", "toy_kind"]
