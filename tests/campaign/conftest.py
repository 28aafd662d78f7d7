import sys
from pathlib import Path

# The small campaigns in `tank.py` are shared with the processes that these tests start.
sys.path.insert(0, str(Path(__file__).parent))
