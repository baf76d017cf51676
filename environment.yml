# The environment that `make test` builds, for conda. Run from the checkout:
#   conda env create -f environment.yml
name: dmlib
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - astropy>=6.1
  - click>=8.2
  - distributed>=2024.8
  - emcee>=3.1
  - h5py>=3.11
  - hypothesis>=6.100
  - iminuit>=2.26
  - ipykernel>=6.29,!=7.0.0,!=7.0.1
  - ipython>=8.24
  - ipywidgets>=8.1
  - joblib>=1.4
  - jupyter_client>=8.6
  - jupyterlab>=4.2
  - lazy-loader>=0.4
  - matplotlib>=3.9
  - mypy>=1.11
  - nbclient>=0.10
  - nbformat>=5.10
  - nbval>=0.11
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - papermill>=2.6
  - pydantic>=2.7
  - pyhf>=0.7.6
  - pytest>=8.2
  - pytest-xdist>=3.6.1
  - pyyaml>=6.0
  - ruff>=0.6
  - scipy>=1.13
  - tqdm>=4.66
  - traitlets>=5.14
  - uproot>=5.3.11
  - pip
  - pip:
      - periodictable>=2.0
      - playwright>=1.45
      - --editable .
