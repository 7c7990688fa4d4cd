"""Writes a Bruker scan's folder, as ParaVision 5, 6 and 360 do."""

import textwrap

import numpy as np

SOFTWARE = {5: "<PV 5.1>", 6: "<PV 6.0.1>", 7: "<PV-7.0.0>", 360: "<PV-360.3.6>"}
PEAK = 1e9


def write_parameters(path, parameters):
    """A list is an array, and a list of tuples one of structures. None leaves a parameter out."""
    lines = ["##TITLE=Parameter List", "##JCAMPDX=4.24", "$$ a comment"]
    for name, value in parameters.items():
        if isinstance(value, list | np.ndarray):
            structures = isinstance(value[0], tuple)
            shape = (len(value),) if structures else np.shape(value)
            words = value if structures else np.ravel(value).tolist()
            words = [f"({', '.join(map(str, one))})" if structures else str(one) for one in words]
            lines.append(f"##${name}=( {', '.join(map(str, shape))} )")
            lines += [line + " " for line in textwrap.wrap(" ".join(words), 76)]
            lines[-1] = lines[-1].rstrip()
        elif str(value).startswith("<"):
            lines += [f"##${name}=( 65 )", value]
        elif value is not None:
            lines.append(f"##${name}={value}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("\n".join([*lines, "##END=", "$$ finished", ""]).encode("latin-1"))


def write_bruker(folder, kspace, version=6, ky=None, train=1, acqp=(), method=(), visu=None):
    """Store (repetition, slice, echo, coil, z, y, x), scaled so that its peak is `PEAK`.

    The slices are interleaved, and a pixel is 0.5 mm. `ky` lists the lines in their order, from
    the centre, and `train` of them follow one excitation.
    """
    repetitions, slices, echoes, coils, nz, ny, nx = kspace.shape
    ky = np.arange(ny) - ny // 2 if ky is None else np.asarray(ky)
    kz, dimensions = np.arange(nz) - nz // 2, 2 + (nz > 1)
    excited = [*range(0, slices, 2), *range(1, slices, 2)]
    matrix, steps = [nx, ny, nz][:dimensions], [nx, len(ky), nz][:dimensions]
    readouts = np.array(
        [
            kspace[repetition, one, echo, :, z, y + ny // 2]
            for repetition in range(repetitions)
            for z in range(nz)
            for shot in ky.reshape(-1, train)
            for one in excited
            for echo in range(echoes)
            for y in shot
        ],
        complex,
    )
    blocks = np.rint((readouts * PEAK / np.abs(kspace).max()).view(float)).astype("<i4")
    blocks = blocks.reshape(len(blocks), -1)
    described = {
        "ACQ_sw_version": SOFTWARE[version],
        "PULPROG": "<FLASH.ppg>",
        "ACQ_dim": dimensions,
        "ACQ_dim_desc": ["Spatial"] * dimensions,
        "ACQ_size": [2 * nx, *steps[1:]],
        "ACQ_phase_factor": train,
        "ACQ_scan_size": "One_scan",
        "NI": slices * echoes,
        "NR": repetitions,
        "NSLICES": slices,
        "ACQ_n_echo_images": echoes,
        "ACQ_obj_order": [one * echoes + echo for one in excited for echo in range(echoes)],
        "ACQ_fov": [length / 20 for length in matrix],
        "ACQ_patient_pos": "Head_Prone",
        "ACQ_grad_matrix": np.tile(np.eye(3), (slices, 1, 1)),
        "ACQ_read_offset": [0] * slices,
        "ACQ_phase1_offset": [0] * slices,
        "ACQ_phase2_offset": [0] * slices,
        "ACQ_slice_offset": [1.5 * one for one in range(slices)],
        "ACQ_spatial_phase_1": 2 * ky / ny,
        "ACQ_echo_time": [4 * (echo + 1) for echo in range(echoes)],
        "ACQ_word_size": "_32_BIT",
        "AQ_mod": "qdig",
        "BYTORDA": "little",
    }
    tables = {"PVM_EncSteps1": ky, "PVM_EncSteps2": kz}
    if version == 360:
        count = len(blocks)
        described["ACQ_size"] = [1024, 1, 1][:dimensions]
        described["ACQ_phase_factor"], described["ACQ_rare_factor"] = 1, train
        described["ACQ_jobs"] = [(2 * nx, 1, 1, count, 101, 5e4, count, 1, "<job0>")]
        described["ACQ_ScanPipeJobSettings"] = [("STORE_processed", "STORE_32bit_signed")]
        tables["PVM_EncGenSteps1"] = np.tile(ky, nz)
        tables["PVM_EncGenSteps2"] = np.repeat(kz, len(ky))
    else:
        described["GO_block_size"] = "Standard_KBlock_Format"
        described["GO_raw_data_format"] = "GO_32BIT_SGN_INT"
        blocks = np.pad(blocks, ((0, 0), (0, -blocks.shape[1] % 256)))
    prescribed = {
        "Method": "FLASH" if version == 5 else "<Bruker:FLASH>",
        "PVM_Matrix": matrix,
        "PVM_EncMatrix": steps,
        "PVM_AntiAlias": [1] * dimensions,
        "PVM_Fov": [length / 2 for length in matrix],
        "PVM_SliceThick": 0.8,
        "PVM_EncNReceivers": coils,
        **tables,
    }
    write_parameters(folder / "acqp", described | dict(acqp))
    write_parameters(folder / "method", prescribed | dict(method))
    if visu:
        write_parameters(folder / "pdata/1/visu_pars", visu)
    (folder / ("rawdata.job0" if version == 360 else "fid")).write_bytes(blocks.tobytes())
    return folder


def write_own_image(folder, images, transposed=False, **visu):
    """pdata/1 with magnitude images (slice, z, y, x) of 0.5 mm pixels, each with its own slope."""
    images = images.swapaxes(-1, -2) if transposed else images
    size = list(images.shape[:0:-1][: 2 + (images.shape[1] > 1)])
    slopes = images.max(axis=(1, 2, 3)) / 32000
    described = {
        "VisuCoreSize": size,
        "VisuCoreExtent": [length / 2 for length in size],
        "VisuCoreFrameType": "MAGNITUDE_IMAGE",
        "VisuCoreWordType": "_16BIT_SGN_INT",
        "VisuCoreDataSlope": slopes,
        "VisuFGOrderDesc": [(len(images), "<FG_SLICE>", "<>", 0, 2)],
    }
    write_parameters(folder / "pdata/1/visu_pars", described | visu)
    (images / slopes[:, None, None, None]).astype("<i2").tofile(folder / "pdata/1/2dseq")
    return folder
