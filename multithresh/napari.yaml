name: multithresh
display_name: multithresh
categories: [Segmentation]
contributions:
  commands:
    - id: multithresh.threshold
      title: Threshold an image
      python_name: multithresh._napari.widget:ThresholdWidget
  widgets:
    - command: multithresh.threshold
      display_name: Threshold
