name: napari-nlpca
display_name: Nonlocal PCA denoising
categories: [Image Processing, Measurement, IO]

contributions:
  commands:
    - id: napari-nlpca.denoise_acva
      python_name: napari_nlpca._widgets:DenoiseAcva
      title: Denoise (ACVA)
    - id: napari-nlpca.denoise_acpt
      python_name: napari_nlpca._widgets:DenoiseAcPt
      title: Denoise (AC-PT)
    - id: napari-nlpca.denoise_lpg_pca
      python_name: napari_nlpca._widgets:DenoiseLpgPca
      title: Denoise (LPG-PCA)
    - id: napari-nlpca.denoise_lra_svd
      python_name: napari_nlpca._widgets:DenoiseLraSvd
      title: Denoise (LRA-SVD)
    - id: napari-nlpca.denoise_bas
      python_name: napari_nlpca._widgets:DenoiseBas
      title: Denoise (BAS)
    - id: napari-nlpca.estimate_noise
      python_name: napari_nlpca._widgets.noise:EstimateNoise
      title: Estimate noise
    - id: napari-nlpca.compare_methods
      python_name: napari_nlpca._widgets.compare:CompareMethods
      title: Compare methods
    - id: napari-nlpca.compare_with_reference
      python_name: napari_nlpca._widgets.reference:CompareWithReference
      title: Compare with reference
    - id: napari-nlpca.explore_clusters
      python_name: napari_nlpca._widgets.clusters:ExploreClusters
      title: Explore clusters
    - id: napari-nlpca.batch
      python_name: napari_nlpca._widgets.batch:Batch
      title: Batch
    - id: napari-nlpca.read
      python_name: napari_nlpca._reader:get_reader
      title: Read with calibration
    - id: napari-nlpca.open_files
      python_name: napari_nlpca._widgets.opening:open_files
      title: Open calibrated images…
    - id: napari-nlpca.open_folder
      python_name: napari_nlpca._widgets.opening:open_folder
      title: Open a calibrated folder…
    - id: napari-nlpca.write_tiff
      python_name: napari_nlpca.layers._writer:write_tiff
      title: Save as calibrated TIFF
    - id: napari-nlpca.write_zarr
      python_name: napari_nlpca.layers._writer:write_zarr
      title: Save as OME-Zarr
    - id: napari-nlpca.sample_fluorescence
      python_name: napari_nlpca._samples:fluorescence
      title: Fluorescence time-lapse (simulated)
    - id: napari-nlpca.sample_oct_scan
      python_name: napari_nlpca._samples:oct_scan
      title: OCT scan (simulated)
    - id: napari-nlpca.sample_xray
      python_name: napari_nlpca._samples:xray
      title: X-ray stack (simulated)

  widgets:
    - command: napari-nlpca.denoise_acva
      display_name: Denoise (ACVA)
    - command: napari-nlpca.denoise_acpt
      display_name: Denoise (AC-PT)
    - command: napari-nlpca.denoise_lpg_pca
      display_name: Denoise (LPG-PCA)
    - command: napari-nlpca.denoise_lra_svd
      display_name: Denoise (LRA-SVD)
    - command: napari-nlpca.denoise_bas
      display_name: Denoise (BAS)
    - command: napari-nlpca.estimate_noise
      display_name: Estimate noise
    - command: napari-nlpca.compare_methods
      display_name: Compare methods
    - command: napari-nlpca.compare_with_reference
      display_name: Compare with reference
    - command: napari-nlpca.explore_clusters
      display_name: Explore clusters
    - command: napari-nlpca.batch
      display_name: Batch

  menus:
    napari/file/io_utilities:
      - command: napari-nlpca.open_files
      - command: napari-nlpca.open_folder
    napari/layers/filter:
      - command: napari-nlpca.denoise_acva
      - command: napari-nlpca.denoise_acpt
      - command: napari-nlpca.denoise_lpg_pca
      - command: napari-nlpca.denoise_lra_svd
      - command: napari-nlpca.denoise_bas
      - command: napari-nlpca.compare_methods
      - command: napari-nlpca.batch
    napari/layers/measure:
      - command: napari-nlpca.estimate_noise
      - command: napari-nlpca.compare_with_reference
    napari/layers/segment:
      - command: napari-nlpca.explore_clusters

  # Claiming *.tif or *.png would make napari ask which reader to use for each of them.
  readers:
    - command: napari-nlpca.read
      filename_patterns: [
          "*.dcm", "*.dicom", "*.ima", "*.mrc", "*.mrcs", "*.map", "*.rec", "*.st", "*.ali",
          "*.mrc.gz", "*.mrcs.gz", "*.map.gz", "*.rec.gz",
          "*.czi", "*.nd2", "*.lif", "*.dv", "*.r3d", "*.nii", "*.nii.gz",
          "*.h5", "*.hdf", "*.hdf5", "*.nxs", "*.nx",
          # DICOM files are often named by a UID, or have no extension. A pattern cannot say
          # "no dot", so these say it for each length, and for the last seven characters.
          "*.[0-9]", "*.[0-9][0-9]", "*.[0-9]*[0-9][0-9]",
          "[!.]", "[!.][!.]", "[!.][!.][!.]", "[!.][!.][!.][!.]", "[!.][!.][!.][!.][!.]",
          "[!.][!.][!.][!.][!.][!.]", "*[!.][!.][!.][!.][!.][!.][!.]",
        ]
      accepts_directories: true

  writers:
    - command: napari-nlpca.write_tiff
      display_name: calibrated TIFF
      layer_types: ["image*", "labels*"]
      filename_extensions: [".ome.tif", ".ome.tiff", ".tif", ".tiff"]
    - command: napari-nlpca.write_zarr
      display_name: OME-Zarr
      layer_types: ["image*", "labels*"]
      filename_extensions: [".ome.zarr", ".zarr"]

  sample_data:
    - command: napari-nlpca.sample_fluorescence
      key: fluorescence
      display_name: Fluorescence time-lapse (simulated)
    - command: napari-nlpca.sample_oct_scan
      key: oct_scan
      display_name: OCT scan (simulated)
    - command: napari-nlpca.sample_xray
      key: xray
      display_name: X-ray stack (simulated)
