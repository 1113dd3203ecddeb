"""Bounds on files and simulations. They are checked before any work is done.

Unless its comment gives another reason, a bound is a judgement: it trades the largest problem that
can be posed against the memory and time that one mistaken input can take.
"""

MAX_FILE_BYTES = 64 * 2**20  # of a scenario or table, after decompression
MAX_LINE_CHARACTERS = 2**20  # of a recorded log, which may have any number of lines
MAX_DEVICES = 100_000  # at packet level
MAX_MIXED_DEVICES = 2_000_000  # when analytic models stand for some of them
MAX_PAYLOAD_BYTES = 2_047  # the largest datagram that 6LoWPAN can split
MAX_GATEWAYS = 50_000
MAX_LINKS = 25_000_000  # entries in a table of losses; so about 5,000 devices in one cell
MAX_DURATION_S = 60 * 86_400  # the kernels' clock holds 101 days
MAX_FRAMES_PER_RUN = 20_000_000  # devices x duration x rate x fragments
MAX_FRAMES_PER_JOB = 2_000_000_000  # over all replications and configurations
MAX_REPLICATIONS = 1_000
MAX_CONFIGURATIONS = 1_000_000  # in the space of one search
MAX_RULE_STEPS = 1_000
