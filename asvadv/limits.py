"""The most that the readers take; ``docs/safety.md`` lists these. Past one they refuse at once."""

LINE_BYTES = 1 << 20
# In spk2utt and JSON, where one line may list a whole corpus.
LONG_LINE_BYTES = 128 << 20
TEXT_FILE_BYTES = 2 << 30
RECORDING_SECONDS = 6 * 3600
SAMPLE_RATES = range(1000, 768_001)
ARK_VALUES = 1 << 28
# Of what read_video returns; the recipes take a video frame by frame.
VIDEO_BYTES = 8 << 30
