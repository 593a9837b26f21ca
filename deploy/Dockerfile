# The Python worker for Flink and Dataflow. Build it from the root of the checkout:
#   python -m build --wheel && docker build --file deploy/Dockerfile --tag IMAGE dist
# Both versions must equal those of the launcher.
ARG PYTHON=3.11
ARG BEAM=2.77.0
FROM apache/beam_python${PYTHON}_sdk:${BEAM}
ARG BEAM

COPY fastgame_beam-*.whl /tmp/
RUN pip install --no-cache-dir "$(echo /tmp/fastgame_beam-*.whl)[aws,azure,gcp]" \
        "apache-beam==${BEAM}" \
    && rm /tmp/fastgame_beam-*.whl
