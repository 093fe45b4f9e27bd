"""A queue simulated event by event on an absolute clock, in plain Python."""

import heapq
import math
from collections import deque

# At one instant: services end, then waits run out, then customers arrive.
FINISH, GIVE_UP, ARRIVE = range(3)


def replay(arrivals, services, *, servers, limit=math.inf, deadline=math.inf, room=None, balk=False, skip=0):
    """The measures over all customers but the first `skip`, and the waits of those who are served."""
    events = [(time, ARRIVE, i) for i, time in enumerate(arrivals)]
    line, in_service = deque(), {}
    limit = min(limit, deadline)
    waits, busy, sojourns, delayed = {}, {}, {}, set()

    def end_of_service(i, start):
        return min(start + services[i], arrivals[i] + deadline)

    def start(i, now):
        in_service[i] = end_of_service(i, now)
        waits[i], busy[i] = now - arrivals[i], in_service[i] - now
        if now + services[i] <= arrivals[i] + deadline:
            sojourns[i] = in_service[i] - arrivals[i]
        heapq.heappush(events, (in_service[i], FINISH, i))

    def foreseen_start():
        ends = list(in_service.values())
        for i in line:
            first = ends.index(min(ends))
            ends[first] = end_of_service(i, ends[first])
        return min(ends)

    while events:
        now, kind, i = heapq.heappop(events)
        if kind == FINISH:
            del in_service[i]
            last_departure = now
            if line:
                start(line.popleft(), now)
        elif kind == GIVE_UP:
            if i in line:
                line.remove(i)
                waits[i] = limit
        elif len(in_service) < servers:
            start(i, now)
        else:
            delayed.add(i)
            if len(line) == room or (balk and foreseen_start() - now > limit):
                waits[i] = 0
            else:
                line.append(i)
                heapq.heappush(events, (now + limit, GIVE_UP, i))

    counted = range(skip, len(arrivals))
    served = [i for i in counted if i in sojourns]
    span = last_departure - arrivals[max(skip - 1, 0)]
    wait = sum(waits[i] for i in counted)
    measures = {
        "rejection_probability": 1 - len(served) / len(counted),
        "wait_probability": len(delayed.intersection(counted)) / len(counted),
        "mean_wait": wait / len(counted),
        "mean_wait_served": sum(waits[i] for i in served) / len(served),
        "mean_sojourn": sum(sojourns[i] for i in served) / len(served),
        "mean_queue_length": wait / span,
        "utilization": min(1, sum(busy.get(i, 0) for i in counted) / span / servers),
        "throughput": len(served) / span,
    }
    return measures, [waits[i] for i in served]
