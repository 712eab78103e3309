/** The files of python/, as modules: Covey may have been loaded from a URL. */
import coveyPackage from "../../python/_covey/__init__.py" with { type: "text" };
import channel from "../../python/_covey/channel.py" with { type: "text" };
import crashes from "../../python/_covey/crashes.py" with { type: "text" };
import debugging from "../../python/_covey/debugging.py" with { type: "text" };
import exchange from "../../python/_covey/exchange.py" with { type: "text" };
import floats from "../../python/_covey/floats.py" with { type: "text" };
import importCheck from "../../python/_covey/import_check.py" with { type: "text" };
import imports from "../../python/_covey/imports.py" with { type: "text" };
import jobScript from "../../python/_covey/job_script/__init__.py" with { type: "text" };
import hooks from "../../python/_covey/job_script/nvflare_hooks.py" with { type: "text" };
import redirect from "../../python/_covey/job_script/redirect.py" with { type: "text" };
import requests from "../../python/_covey/job_script/requests.py" with { type: "text" };
import lightningAlgorithms from "../../python/_covey/lightning_algorithms.py" with { type: "text" };
import nvflareModules from "../../python/_covey/nvflare_modules.py" with { type: "text" };
import reaper from "../../python/_covey/reaper.py" with { type: "text" };
import seeds from "../../python/_covey/seeds.py" with { type: "text" };
import session from "../../python/_covey/session.py" with { type: "text" };
import torchModel from "../../python/_covey/torch_model.py" with { type: "text" };
import values from "../../python/_covey/values.py" with { type: "text" };
import written from "../../python/_covey/written.py" with { type: "text" };
import wire from "../../python/_covey/wire.py" with { type: "text" };
import coveyClient from "../../python/covey_client.py" with { type: "text" };
import nvflarePackage from "../../python/nvflare/__init__.py" with { type: "text" };
import analytix from "../../python/nvflare/apis/analytix.py" with { type: "text" };
import dxo from "../../python/nvflare/apis/dxo.py" with { type: "text" };
import flConstant from "../../python/nvflare/apis/fl_constant.py" with { type: "text" };
import flModel from "../../python/nvflare/app_common/abstract/fl_model.py" with { type: "text" };
import appConstant from "../../python/nvflare/app_common/app_constant.py" with { type: "text" };
import npConstants from "../../python/nvflare/app_common/np/constants.py" with { type: "text" };
import fedproxUtils from "../../python/nvflare/app_common/utils/fedprox_utils.py" with {
  type: "text",
};
import fedproxloss from "../../python/nvflare/app_opt/pt/fedproxloss.py" with { type: "text" };
import scaffold from "../../python/nvflare/app_opt/pt/scaffold.py" with { type: "text" };
import clientPackage from "../../python/nvflare/client/__init__.py" with { type: "text" };
import api from "../../python/nvflare/client/api.py" with { type: "text" };
import config from "../../python/nvflare/client/config.py" with { type: "text" };
import decorator from "../../python/nvflare/client/decorator.py" with { type: "text" };
import lightning from "../../python/nvflare/client/lightning.py" with { type: "text" };
import tracking from "../../python/nvflare/client/tracking.py" with { type: "text" };
import sitecustomize from "../../python/sitecustomize.py" with { type: "text" };

export const SOURCES: Record<string, string> = {
  "_covey/__init__.py": coveyPackage,
  "_covey/channel.py": channel,
  "_covey/crashes.py": crashes,
  "_covey/debugging.py": debugging,
  "_covey/exchange.py": exchange,
  "_covey/floats.py": floats,
  "_covey/import_check.py": importCheck,
  "_covey/imports.py": imports,
  "_covey/job_script/__init__.py": jobScript,
  "_covey/job_script/nvflare_hooks.py": hooks,
  "_covey/job_script/redirect.py": redirect,
  "_covey/job_script/requests.py": requests,
  "_covey/lightning_algorithms.py": lightningAlgorithms,
  "_covey/nvflare_modules.py": nvflareModules,
  "_covey/reaper.py": reaper,
  "_covey/seeds.py": seeds,
  "_covey/session.py": session,
  "_covey/torch_model.py": torchModel,
  "_covey/values.py": values,
  "_covey/wire.py": wire,
  "_covey/written.py": written,
  "covey_client.py": coveyClient,
  "nvflare/__init__.py": nvflarePackage,
  "nvflare/apis/analytix.py": analytix,
  "nvflare/apis/dxo.py": dxo,
  "nvflare/apis/fl_constant.py": flConstant,
  "nvflare/app_common/abstract/fl_model.py": flModel,
  "nvflare/app_common/app_constant.py": appConstant,
  "nvflare/app_common/np/constants.py": npConstants,
  "nvflare/app_common/utils/fedprox_utils.py": fedproxUtils,
  "nvflare/app_opt/pt/fedproxloss.py": fedproxloss,
  "nvflare/app_opt/pt/scaffold.py": scaffold,
  "nvflare/client/__init__.py": clientPackage,
  "nvflare/client/api.py": api,
  "nvflare/client/config.py": config,
  "nvflare/client/decorator.py": decorator,
  "nvflare/client/lightning.py": lightning,
  "nvflare/client/tracking.py": tracking,
  "sitecustomize.py": sitecustomize,
};
