"""`explore`, and the server behind it, which only this machine can reach."""

import asyncio
import functools
import html
import importlib.util
import os
import secrets
import socket
import threading
import weakref
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from fcblock.circuit import Circuit
from fcblock.errors import InputError
from fcblock.units.kinds import Value, check_number
from fcblock_cli.explorer.measured import Measurement
from fcblock_cli.explorer.scene import Scene, first_scene

if TYPE_CHECKING:
    from fcblock_cli.explorer.page import Page

_LOOPBACK = "127.0.0.1"
_MAX_MESSAGE_BYTES = 100 * 2**20


def explore(
    circuit: Circuit,
    *,
    x: str | None = None,
    y: str | None = None,
    ranges: Mapping[str, Sequence[Value]] | None = None,
    contact: str | None = None,
    data: Any = None,
    port: int = 0,
) -> "Explorer":
    """Start a page with a slider for each parameter, and a stability diagram that follows them.

    In Jupyter the page appears in the cell's output. Elsewhere, open the `url` of what is
    returned. The page is served on the loopback address alone, and loads nothing from a network.
    It needs the extra ``explore``.

    Parameters
    ----------
    circuit : Circuit
        What to show. The page works on a copy. For the map, each free wire ``w`` is held at the
        voltage ``V_w``, which gets a slider too.
    x, y : str, optional
        The parameters along the map's axes. By default, the gate and the bias, or other voltages.
    ranges : dict, optional
        For some parameters, the (lowest, highest) values of the slider and of the axis, in the
        parameter's kind of unit. By default they are chosen from the circuit's energies.
    contact : str, optional
        The contact or junction whose current is shown at first. By default, the first.
    data : path or xarray.Dataset or xarray.DataArray, optional
        A measurement to lay over the model, as for `fcblock.read_measurement`. By default, none.
    port : int, default 0
        The port to listen on. With 0, any that is free.

    Returns
    -------
    Explorer
        It has the page's `url`, the `circuit` with the sliders' values, and `stop()`. It is also
        a context manager.

    Examples
    --------
    >>> with solvers.explore(fcblock.presets.transistor(), ranges={"bias": (0, 8)}) as explorer:
    ...     explorer.url.startswith("http://127.0.0.1:")
    True
    """
    if importlib.util.find_spec("bokeh") is None:
        raise InputError('The explorer needs Bokeh. Install fcblock with its extra "explore".')
    if (port := check_number(port, "count", "port")) > 65535:
        raise InputError(f"port must be at most 65535, but is {port}.")
    scene = first_scene(circuit, x=x, y=y, ranges=ranges, contact=contact)
    return Explorer(scene, None if data is None else Measurement.read(data), port)


class Explorer:
    """A running server. Each tab that opens its `url` starts from the latest values."""

    def __init__(self, scene: Scene, measurement: Measurement | None, port: int) -> None:
        self._scene, self._measurement = scene, measurement
        self._pages: list[Page] = []
        self._websockets: weakref.WeakSet[Any] = weakref.WeakSet()
        started: Future[str] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(port, started)), daemon=True
        )
        self._thread.start()
        self.url = started.result()
        """It holds a random key, without which other users of this machine see nothing."""

    @property
    def circuit(self) -> Circuit:
        """The circuit, with the values that the controls last had as its defaults."""
        return self._scene.circuit(held=False)

    def stop(self) -> None:
        """Close the port, and end the computations."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopped.set)
            self._thread.join()

    def __enter__(self) -> "Explorer":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"Explorer at {self.url}"

    def _repr_html_(self) -> str:
        url = html.escape(self.url)
        return (
            f'<iframe src="{url}" title="fcblock explorer" width="100%" height="950" '
            f'style="border:0"></iframe><a href="{url}" target="_blank">Open in a tab</a>'
        )

    async def _serve(self, port: int, started: Future[str]) -> None:
        self._loop, self._stopped = asyncio.get_running_loop(), asyncio.Event()
        try:
            server, http, key = self._listen(port)
        except BaseException as error:
            started.set_exception(error)
            return
        started.set_result(f"http://{_LOOPBACK}:{server.port}/{key}/")
        await self._stopped.wait()
        for page in list(self._pages):
            await asyncio.to_thread(page.close)
        server.unlisten()
        for websocket in list(self._websockets):
            websocket.close()
        await http.close_all_connections()

    def _listen(self, port: int) -> tuple[Any, Any, str]:
        from bokeh.application import Application
        from bokeh.application.handlers import FunctionHandler
        from bokeh.resources import Resources
        from bokeh.server.server import BaseServer
        from bokeh.server.tornado import BokehTornado
        from tornado.httpserver import HTTPServer
        from tornado.ioloop import IOLoop

        from fcblock_cli.explorer.page import Page

        def open_page(document: Any) -> None:
            remember = functools.partial(setattr, self, "_scene")
            page = Page(document, self._scene, self._measurement, remember)
            self._pages.append(page)

            def forget(_: Any) -> None:
                page.close(wait=False)
                self._pages.remove(page)

            document.on_session_destroyed(forget)

        key, websockets = secrets.token_urlsafe(16), self._websockets

        class Local(BokehTornado):
            def resources(self, absolute_url: Any = None) -> Resources:
                """Bokeh's scripts come from this server, whatever its settings say."""
                return Resources(mode="server", root_url=f"/{key}/")

            def new_connection(self, protocol: Any, socket: Any, *others: Any) -> Any:
                """Bokeh leaves its websockets open when it stops, so they are noted here."""
                websockets.add(socket)
                return super().new_connection(protocol, socket, *others)

        try:
            listener = socket.create_server((_LOOPBACK, port))
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise InputError(f"Cannot use port {port}: {cause}. Choose another.") from None
        listener.setblocking(False)
        port = listener.getsockname()[1]
        application = Local(
            Application(FunctionHandler(open_page)),
            prefix=key,
            extra_websocket_origins=[f"{_LOOPBACK}:{port}", f"localhost:{port}"],
            websocket_max_message_size_bytes=_MAX_MESSAGE_BYTES,
            use_index=False,
            redirect_root=False,
        )
        http = HTTPServer(application)
        http.add_sockets([listener])
        server = BaseServer(IOLoop.current(), application, http)
        server.start()
        return server, http, key
