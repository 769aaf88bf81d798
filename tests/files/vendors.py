"""Simulated files in vendors' formats, which no library under a free licence writes."""

import json
import struct
import zlib

import imagecodecs
import numpy as np
import tifffile

CZI_XML = """<ImageDocument><Metadata><Information><Image>
<AcquisitionDateAndTime>2024-05-06T07:08:09Z</AcquisitionDateAndTime><Dimensions><Channels>
<Channel Name="DAPI"><EmissionWavelength>461</EmissionWavelength><Color>#FF0000FF</Color></Channel>
<Channel Name="mCherry"><ExcitationWavelength>587</ExcitationWavelength></Channel></Channels>
<T><Positions><Interval><Increment>2.5</Increment></Interval></Positions></T><S><Scenes>
<Scene Index="0" Name="P1"><Shape Name="B2"/></Scene></Scenes></S></Dimensions></Image>
</Information><Scaling><Items><Distance Id="X"><Value>1E-07</Value></Distance>
<Distance Id="Y"><Value>2E-07</Value></Distance><Distance Id="Z"><Value>5E-07</Value></Distance>
</Items></Scaling></Metadata></ImageDocument>"""


def write_czi(path, tiles, compression=0, xml=CZI_XML):
    """`tiles` has each subblock's pixels and its start along each dimension."""
    content = bytearray(32 + 512)

    def segment(name, body):
        content.extend(struct.pack("<16sqq", name, len(body), len(body)) + body)
        return len(content) - 32 - len(body)

    entries = []
    for tile, starts in tiles:
        starts = {"X": 0, "Y": 0} | starts
        shrunk = starts.pop("shrunk", 1)
        stored = {"X": tile.shape[1], "Y": tile.shape[0]}
        kind = 3 if tile.ndim == 3 else tile.itemsize - 1
        entry = struct.pack("<2siqii6xi", b"DV", kind, len(content), 0, compression, len(starts))
        for letter, start in starts.items():
            size = stored[letter] * shrunk if letter in stored else 1
            entry += struct.pack("<4siifi", letter.encode(), start, size, 0, stored.get(letter, 1))
        raw = (tile[..., ::-1] if tile.ndim == 3 else tile).tobytes()
        data = {
            0: lambda: raw,  # noqa: B023
            4: lambda: imagecodecs.jpegxr_encode(tile, level=1.0),  # noqa: B023
            5: lambda: imagecodecs.zstd_encode(raw),  # noqa: B023
            6: lambda: b"\3\1\1" + imagecodecs.zstd_encode(raw[::2] + raw[1::2]),  # noqa: B023
        }[compression]()
        sizes = struct.pack("<iiq", 0, 0, len(data))
        segment(b"ZISRAWSUBBLOCK", sizes + entry.ljust(240, b"\0") + data)
        entries.append(entry)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(xml.encode())) + xml.encode())
    header = struct.pack("<ii44xqq", 1, 0, directory, metadata)
    content[: 32 + len(header)] = struct.pack("<16sqq", b"ZISRAWFILE", 512, 512) + header
    path.write_bytes(content)
    return path


def _variant(name, value):
    """Nikon's typed tree of metadata."""
    label = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else [("", item) for item in value]
        body = b"".join(_variant(*item) for item in items)
        kind, data = 11, struct.pack("<IQ", len(value), 14 + len(label) + len(body)) + body
        data += bytes(8 * len(value))
    elif isinstance(value, str):
        kind, data = 8, (value + "\0").encode("utf-16-le")
    else:
        kind, code = {bool: (1, "?"), int: (3, "I"), float: (6, "d")}[type(value)]
        data = struct.pack(f"<{code}", value)
    return bytes([kind, len(name) + 1]) + label + data


def write_nd2(path, frames, loops, *, lossless=False, colour=False, **attributes):
    """`frames` has the axes frame, Y, X and component. `loops` has the counts of T, P and Z."""
    count, height, width, components = frames.shape
    row = -(-width * components * frames.itemsize // 4) * 4
    experiment = {}
    for letter, n in reversed(loops.items()):
        points = [
            {"dPosX": 100.0 * p, "dPosY": 7.0, "dPosName": f"A{p + 1}"} for p in range(n % 99)
        ]
        kind, parameters = {
            "T": (1, {"dStart": 0.0, "dPeriod": 0.0, "dDuration": 0.0}),
            "P": (2, {"Points": points}),
            "Z": (4, {"dZStep": 0.5}),
        }[letter]
        inner = {"ppNextLevelEx": [experiment]} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": parameters | {"uiCount": n}, **inner}
    planes = {
        f"a{c}": {
            "sDescription": f"dye {c}",
            "uiColor": 255 << 8 * c,
            "uiCompCount": 1 + 2 * colour,
        }
        for c in range(1 if colour else components)
    }
    for plane in planes.values():
        plane["pFluorescentProbe"] = {"m_sName": ""}
    picture = {"bCalibrated": True, "dCalibration": 0.2, "dTimeMSec": 0.0, "dTimeAbsolute": 0.0}
    picture |= {"dXPos": 1.0, "dYPos": 2.0, "dZPos": 3.0}
    picture |= {f"dStgLgCT{ij}": 1.0 for ij in (11, 12, 21, 22)}
    picture["sPicturePlanes"] = {"uiCount": len(planes), "sPlaneNew": planes}
    stated = {"uiWidth": width, "uiWidthBytes": row, "uiHeight": height, "uiComp": components}
    stated |= dict.fromkeys(("uiBpcInMemory", "uiBpcSignificant"), 8 * frames.itemsize)
    stated |= {"uiSequenceCount": count, "eCompression": 0 if lossless else 2} | attributes
    chunks = {
        b"ND2 FILE SIGNATURE CHUNK NAME01!": b"Ver3.0".ljust(64, b"\0"),
        b"ImageAttributesLV!": _variant("SLxImageAttributes", stated),
        b"ImageMetadataLV!": _variant("SLxExperiment", experiment),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
    }
    for number, frame in enumerate(frames):
        data = b"".join(line.tobytes().ljust(row, b"\0") for line in frame)
        stamp = struct.pack("<d", 100.0 * number)
        chunks[b"ImageDataSeq|%d!" % number] = stamp + (zlib.compress(data) if lossless else data)

    content, entries = bytearray(), b""

    def chunk(name, data):
        name = name.ljust(4072, b"\0") if name.startswith(b"ImageData") else name
        content.extend(struct.pack("<IIQ", 0x0ABECEDA, len(name), len(data)) + name + data)

    for name, data in chunks.items():
        entries += name + struct.pack("<QQ", len(content), len(data))
        chunk(name, data)
    entries += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", entries)
    path.write_bytes(content)
    return path


def lif_image(name, array, axes, extra="", tags=None):
    """An image with its `axes` as they are stored. M counts tiles. Steps are 0.5 µm and 2 s."""
    strides = dict(zip(axes, array.strides, strict=True))
    sizes = dict(zip(axes, array.shape, strict=True))
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tags[c] if tags else 0}" Min="0" Max="1" '
        f'Resolution="{8 * array.itemsize}" LUTName="{["Blue", "Red", "Gray"][c]}" Unit="" '
        f'BytesInc="{c * strides.get("C", 0)}" BitInc="0" NameOfMeasuredQuantity="" '
        'IsLUTInverted="0"/>'
        for c in range(sizes.get("C", 1))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{".XYZT.....M".index(a)}" NumberOfElements="{n}" Origin="0" '
        f'Length="{(n - 1) * (2 if a == "T" else 5e-7)}" Unit="{"s" if a == "T" else "m"}" '
        f'BytesInc="{strides[a]}" BitInc="0"/>'
        for a, n in sizes.items()
        if a != "C"
    )
    description = f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions>"
    return name, array, f"<Image><ImageDescription>{description}</ImageDescription>{extra}</Image>"


def write_lif(path, *images):
    elements = "".join(
        f'<Element Name="{name}"><Data>{xml}</Data><Memory MemoryBlockID="M{n}"/></Element>'
        for n, (name, _, xml) in enumerate(images)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for n, (_, array, _) in enumerate(images):
        content += struct.pack("<IIBQBI", 0x70, 0, 0x2A, array.nbytes, 0x2A, 2)
        content += f"M{n}".encode("utf-16-le") + array.tobytes()
    path.write_bytes(content)
    return path


def write_deltavision(path, stack, axes, order="<", positions=1):
    sizes = dict(zip(axes, stack.shape, strict=True))
    planes = np.zeros((*stack.shape[:3], 40), f"{order}f4")
    time = np.indices(stack.shape[:3])[axes.index("T")]
    planes[..., 9], planes[..., 10], planes[..., 18] = 3 * time, 50 * (time % positions), 490
    header = bytearray(1024)
    for offset, code, values in [
        (0, "4i", (sizes["X"], sizes["Y"], time.size, 6)),
        (40, "3f", (0.1, 0.2, 0.3)),
        (92, "iH", (planes.nbytes, 0xC0A0)),
        (128, "2h", (8, 32)),
        (160, "h", (20 * (positions > 1),)),
        (180, "2h", (sizes["T"], ["CTZ", "TZC", "TCZ"].index(axes[:3]))),
        (196, "3h", (sizes["C"], 525, 632)),
    ]:
        struct.pack_into(order + code, header, offset, *values)
    path.write_bytes(header + planes.tobytes() + stack.astype(f"{order}u2").tobytes())
    return path


def write_ndtiff(folder, planes):
    """`planes` has each plane's pixels and its axes."""
    path = folder / "a_NDTiffStack.tif"
    summary = json.dumps({"PixelSize_um": 0.3}).encode()
    header = struct.pack("<5I", 483729, 3, 2, 2355492, len(summary)) + summary
    content, link, index = bytearray(b"II*\0" + bytes(4) + header), 4, b""
    for plane, axes in planes:
        notes = {"ZPosition_um_Intended": 0.4 * axes["z"], "ElapsedTime-ms": 500 * axes["time"]}
        notes, (height, width) = json.dumps(notes).encode(), plane.shape
        start = len(content) + 2 + 9 * 12 + 4
        tags = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: start, 278: height}
        struct.pack_into("<I", content, link, len(content))
        content += struct.pack("<H", 9)
        for tag, value in (tags | {279: plane.nbytes}).items():
            content += struct.pack("<HHII", tag, 4, 1, value)
        content += struct.pack("<HHII", 51123, 2, len(notes), start + plane.nbytes)
        link = len(content)
        content += bytes(4) + plane.tobytes() + notes
        for text in (json.dumps(axes), path.name):
            index += struct.pack("<I", len(text)) + text.encode()
        index += struct.pack("<8I", start, width, height, 1, 0, start + plane.nbytes, len(notes), 0)
    path.write_bytes(content)
    (folder / "NDTiff.index").write_bytes(index)
    return path


def write_pages(path, pages, **options):
    with tifffile.TiffWriter(path) as tiff:
        for number, page in enumerate(pages):
            own = {k: v[number] if isinstance(v, list) else v for k, v in options.items()}
            tiff.write(page, metadata=None, **own)
    return path
