"""The scheduler's input, as tables of columns. Files and messages both end up here.

`kinds.py` declares each kind of input, with the columns of `columns.py` and the attributes of `base.py`.
"""

from pdma_stream.events.base import Events as Events
from pdma_stream.events.base import Lasts as Lasts
from pdma_stream.events.base import Marks as Marks
from pdma_stream.events.base import UserEvents as UserEvents
from pdma_stream.events.columns import ANYWHERE as ANYWHERE
from pdma_stream.events.columns import MAX_TIME as MAX_TIME
from pdma_stream.events.columns import zone_names as zone_names
from pdma_stream.events.kinds import *  # noqa: F403 - so that a new kind needs no line here
from pdma_stream.events.table import KNOWN_STATION as KNOWN_STATION
from pdma_stream.events.table import MAX_ID_LENGTH as MAX_ID_LENGTH
from pdma_stream.events.table import NOT_GIVEN as NOT_GIVEN
from pdma_stream.events.table import Rule as Rule
from pdma_stream.events.table import StationIds as StationIds
from pdma_stream.events.table import Table as Table
