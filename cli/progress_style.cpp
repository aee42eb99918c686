#include "cli/progress_style.h"

#include <nlohmann/json.hpp>

#include "io/base/json.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/file/file.h"
#include "io/file/progress.h"

namespace diskport {
namespace {

void print_progress_line(const Progress::Report& report) {
  const Json line{{"file", valid_utf8(report.file_name)},
                  {"activity", report.activity},
                  {"done", report.done},
                  {"total", report.total != File::kUnknownSize ? Json(report.total) : Json()},
                  {"seconds", std::round(report.seconds * 1000) / 1000},
                  {"finished", report.is_finished}};
  std::ignore = std::fputs((line.dump(-1, ' ', /*ensure_ascii=*/true) + "\n").c_str(), stderr);
}

}  // namespace

void choose_progress_style(const std::string& progress, bool is_quiet) {
  const bool is_json = progress == "json";
  if (!progress.empty() && !is_json && progress != "true")
    fail(EINVAL, "--progress takes no value other than json");
  if (is_quiet || is_json) log::set_threshold(log::Level::kWarning);
  Progress::Style style{.shows_short_jobs = !progress.empty()};
  if (is_quiet) style.reporter = [](const Progress::Report& /*report*/) {};
  if (is_json) style.reporter = print_progress_line;
  Progress::set_style(std::move(style));
}

}  // namespace diskport
