/** The files of python/_covey/host, which only jobs with Python classes load. */
import init from "../../python/_covey/host/__init__.py" with { type: "text" };
import main from "../../python/_covey/host/__main__.py" with { type: "text" };
import analytics from "../../python/_covey/host/analytics.py" with { type: "text" };
import calls from "../../python/_covey/host/calls.py" with { type: "text" };
import check from "../../python/_covey/host/check.py" with { type: "text" };
import classes from "../../python/_covey/host/classes.py" with { type: "text" };
import client from "../../python/_covey/host/client.py" with { type: "text" };
import engine from "../../python/_covey/host/engine.py" with { type: "text" };
import errors from "../../python/_covey/host/errors.py" with { type: "text" };
import logs from "../../python/_covey/host/logs.py" with { type: "text" };
import messages from "../../python/_covey/host/messages.py" with { type: "text" };
import peers from "../../python/_covey/host/peers.py" with { type: "text" };
import rounds from "../../python/_covey/host/rounds.py" with { type: "text" };
import saves from "../../python/_covey/host/saves.py" with { type: "text" };
import scheduler from "../../python/_covey/host/scheduler.py" with { type: "text" };
import served from "../../python/_covey/host/served.py" with { type: "text" };
import server from "../../python/_covey/host/server.py" with { type: "text" };
import shareables from "../../python/_covey/host/shareables.py" with { type: "text" };
import site from "../../python/_covey/host/site.py" with { type: "text" };
import standIns from "../../python/_covey/host/stand_ins.py" with { type: "text" };

export const HOST_SOURCES: Record<string, string> = {
  "_covey/host/__init__.py": init,
  "_covey/host/__main__.py": main,
  "_covey/host/analytics.py": analytics,
  "_covey/host/calls.py": calls,
  "_covey/host/check.py": check,
  "_covey/host/classes.py": classes,
  "_covey/host/client.py": client,
  "_covey/host/engine.py": engine,
  "_covey/host/errors.py": errors,
  "_covey/host/logs.py": logs,
  "_covey/host/messages.py": messages,
  "_covey/host/peers.py": peers,
  "_covey/host/rounds.py": rounds,
  "_covey/host/saves.py": saves,
  "_covey/host/scheduler.py": scheduler,
  "_covey/host/served.py": served,
  "_covey/host/server.py": server,
  "_covey/host/shareables.py": shareables,
  "_covey/host/site.py": site,
  "_covey/host/stand_ins.py": standIns,
};
