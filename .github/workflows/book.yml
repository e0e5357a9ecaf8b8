# Builds the book on the public eegmat cohort and publishes it. It has not been run on GitHub.
name: book

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: pages

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/cache@v4
        with:
          path: ~/.cache/eegdr
          key: eegdr-${{ hashFiles('eegdr_lib/data/eegmat.py', 'eegdr_lib/methods/amortised.py') }}
      - run: make book ARGS="--data eegmat"
      - uses: actions/upload-pages-artifact@v3
        with:
          path: study/html

  publish:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v4
