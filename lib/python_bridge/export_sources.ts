/** The files of python/_covey/torch_export, which only an export needs. */
import init from "../../python/_covey/torch_export/__init__.py" with { type: "text" };
import main from "../../python/_covey/torch_export/__main__.py" with { type: "text" };
import cache from "../../python/_covey/torch_export/cache.py" with { type: "text" };
import differences from "../../python/_covey/torch_export/differences.py" with { type: "text" };
import errors from "../../python/_covey/torch_export/errors.py" with { type: "text" };
import examples from "../../python/_covey/torch_export/examples.py" with { type: "text" };
import exporter from "../../python/_covey/torch_export/export.py" with { type: "text" };
import gradients from "../../python/_covey/torch_export/gradients.py" with { type: "text" };
import source from "../../python/_covey/torch_export/source.py" with { type: "text" };
import state from "../../python/_covey/torch_export/state.py" with { type: "text" };

export const EXPORT_SOURCES: Record<string, string> = {
  "_covey/torch_export/__init__.py": init,
  "_covey/torch_export/__main__.py": main,
  "_covey/torch_export/cache.py": cache,
  "_covey/torch_export/differences.py": differences,
  "_covey/torch_export/errors.py": errors,
  "_covey/torch_export/examples.py": examples,
  "_covey/torch_export/export.py": exporter,
  "_covey/torch_export/gradients.py": gradients,
  "_covey/torch_export/source.py": source,
  "_covey/torch_export/state.py": state,
};
