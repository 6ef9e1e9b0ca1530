"""The routes of a service, put together."""

import asyncio
from importlib import metadata

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from spinsmith.http import access, campaigns, files, jobs, scanners, search, system
from spinsmith.http.errors import documented, handle_errors
from spinsmith.serving.openapi import serve_document
from spinsmith_service.service import Service

_SUBMISSIONS_AT_ONCE = 4


def create_app(service: Service, with_dashboard: bool = True) -> FastAPI:
    """The app of a running service. Its pages load nothing from elsewhere."""
    app = FastAPIOffline(
        title="Spinsmith",
        version=metadata.version("spinsmith"),
        description="Designs MRI sequences, RF pulses and RF shims.",
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        responses=documented(400, 401, 403),
    )
    app.state.service = service
    app.state.tokens = access.Tokens(service.settings)
    app.state.submissions = asyncio.Semaphore(_SUBMISSIONS_AT_ONCE)
    app.state.heavy_submissions = asyncio.Semaphore(1)
    serve_document(app)
    app.add_middleware(access.Gate, settings=service.settings)
    handle_errors(app)
    for routes in jobs, files, campaigns, search, scanners, system, access:
        app.include_router(routes.router)
    if with_dashboard:
        from spinsmith import dashboard

        dashboard.mount(app)
    return app
