"""Tiles in the layout of Copernicus GLO-90, made from a formula, and a server for them on the loopback address."""

import contextlib
import http.server
import threading
from collections import Counter

import numpy as np
import rasterio


def ground(lat, lon):
    """Metres. Waves of a fifth and a quarter of a degree, continuous across the date line."""
    return 1500 + 600 * np.sin(2 * np.pi * 5 * lat) + 400 * np.cos(2 * np.pi * 4 * lon)


def name_of(south, west):
    lat = f"N{south:02d}" if south >= 0 else f"S{-south:02d}"
    lon = f"E{west:03d}" if west >= 0 else f"W{-west:03d}"
    return f"Copernicus_DSM_COG_30_{lat}_00_{lon}_00_DEM"


def write_tiles(folder, bbox, rows=240, heights=ground):
    """Pixels are centred on the north and west edges of each square, and widen towards the poles."""
    for south in range(bbox[1], bbox[3]):
        for west in ((lon + 180) % 360 - 180 for lon in range(bbox[0], bbox[2])):
            columns = round(rows / (1, 1.5, 2, 3, 5, 10)[np.searchsorted([50, 60, 70, 80, 85], abs(south + 0.5))])
            lat, lon = south + 1 - np.arange(rows) / rows, west + np.arange(columns) / columns
            path = folder / name_of(south, west) / f"{name_of(south, west)}.tif"
            path.parent.mkdir(parents=True, exist_ok=True)
            transform = rasterio.Affine(1 / columns, 0, west - 0.5 / columns, 0, -1 / rows, south + 1 + 0.5 / rows)
            with rasterio.open(path, "w", "GTiff", columns, rows, 1, "EPSG:4326", transform, "float32") as raster:
                raster.update_tags(AREA_OR_POINT="Point")
                raster.write(np.broadcast_to(heights(lat[:, None], lon), (rows, columns)).astype("f4"), 1)


@contextlib.contextmanager
def serving(folder):
    """The server has `address`, counts what was `asked`, and answers tiles first with its list of `faults`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            path = folder / self.path.lstrip("/")
            server.asked[path.name] += 1
            if not path.is_file():
                return self.send_error(404)
            fault = server.faults.pop(0) if server.faults and path.suffix == ".tif" else None
            if isinstance(fault, int):
                return self.send_error(fault)
            body = b"<html>Please log in</html>" if fault == "page" else path.read_bytes()
            self.send_response(200)
            if fault != "short, with no length":
                self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return self.wfile.write(body[: len(body) // 2] if fault and "short" in fault else body)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.address, server.asked, server.faults = f"http://127.0.0.1:{server.server_port}", Counter(), []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
