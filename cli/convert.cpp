#include <fmt/ranges.h>
#include <nlohmann/json.hpp>
#include "cli/command.h"
#include "cli/new_image_options.h"
#include "cli/report.h"
#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "formats/jobs/conversion.h"
#include "io/async/worker_pool.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

class ConvertCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "convert"; }
  std::string summary() const override {
    return "Restore a backup, or copy any image, to raw, qcow2 or QED";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    const Choices<CacheMode> cache_modes{{"none", CacheMode::kNone},
                                         {"writeback", CacheMode::kWriteback},
                                         {"unsafe", CacheMode::kUnsafe}};
    arguments.operand("SOURCE", conversion_.source, Arguments::kRequired,
                      "The image or archive to read, or - for a VMA on standard input");
    arguments.operand(
        "TARGET", conversion_.target, Arguments::kOptional,
        "A new file, a block device, a directory for all parts, or - for standard output");
    arguments.add(
        OptionSpecs{choice_option("output-format", 'O', writable_formats(), format_,
                                  "The format to write (default: by the suffix of TARGET, or raw)"),
                    format_options_option(conversion_.create_options),
                    text_option("export-name", 'x', "PART", conversion_.part,
                                "The part of an archive to convert (default: its main disk)"),
                    {"map", 0, OptionSpec::kLocation, "PART=TARGET",
                     "In place of TARGET, give this part a file or device of its own (repeatable)",
                     std::bind_front(&ConvertCommand::add_mapping, this)},
                    choice_option("cache", 't', cache_modes, conversion_.cache,
                                  "How writing uses the host's page cache (default: none)"),
                    compress_option(conversion_.compresses),
                    rate_option(conversion_.rate),
                    json_option(json_),
                    switch_option("force", 0, conversion_.overwrite,
                                  "Overwrite existing files, or a block device")});
    arguments.add(builder_.volume_options());
    arguments.add(builder_.reading_options());
  }

 private:
  // The source is read once, so a larger cache would hold little that is needed again. It only
  // has to have room for each core to decode ahead.
  uint64_t cache_size() const override {
    return std::clamp(16 * kMiB * core_count(), 48 * kMiB, kDefaultCacheSize);
  }

  void add_mapping(const std::string& text) {
    const size_t equals = text.find('=');
    if (equals == 0 || equals == std::string::npos || equals + 1 == text.size() ||
        text.substr(equals + 1) == "-" || text.find("://") < equals || text.starts_with("rbd:"))
      fail(EINVAL, "\"{}\" is not PART=TARGET", safe_to_quote(text));
    conversion_.mapping.emplace_back(text.substr(0, equals), text.substr(equals + 1));
  }

  Task<int> perform() override {
    if (conversion_.mapping.empty() && conversion_.target.empty())
      fail(EINVAL, "the path of the target is empty or missing; give TARGET, or --map");
    if (!conversion_.mapping.empty() && (!conversion_.target.empty() || !conversion_.part.empty() ||
                                         builder_.config.volume.is_made()))
      fail(EINVAL, "--map says what goes where; leave out TARGET, -x and any volume");
    if (json_ && conversion_.target == "-")
      fail(EINVAL,
           "the disk goes to standard output, so there is no room for --json; leave it out");
    builder_.config.open.servers = servers();
    conversion_.open = builder_.finish_for_reading();
    if (names_directory(conversion_.source)) {
      descend_to_snapshot(*locate(conversion_.source, conversion_.open.paths.remote),
                          conversion_.source, conversion_.part);
    }
    builder_.choose_within(conversion_.part);
    conversion_.volume = builder_.config.volume;
    conversion_.format = find_driver(format_);
    const ConversionResult result = co_await convert(conversion_);
    json_ ? print_json(as_json(result)) : log_result(result);
    co_return 0;
  }

  Json as_json(const ConversionResult& result) const {
    Json report{{"source", conversion_.source.shown()}, {"outputs", Json::array()}};
    for (const ConversionResult::Output& output : result.outputs) {
      report["outputs"].push_back({{"part", text_or_null(output.part)},
                                   {"path", output.path},
                                   {"format", text_or_null(output.format)},
                                   {"size", output.size}});
    }
    report["left-behind"] = {{"snapshots", result.extras_left.snapshots},
                             {"bitmaps", result.extras_left.bitmaps},
                             {"encryption", result.has_left_encryption}};
    return report;
  }

  void log_result(const ConversionResult& result) const {
    for (const ConversionResult::Output& output : result.outputs) {
      if (conversion_.target == "-") break;
      log::info("{}: {}{}{}", output.path, human_size(output.size),
                output.format.empty() ? "" : ", ", output.format);
    }
    std::vector<std::string> left;
    if (result.extras_left.snapshots != 0)
      left.push_back(counted(result.extras_left.snapshots, "snapshot"));
    if (result.extras_left.bitmaps != 0)
      left.push_back(counted(result.extras_left.bitmaps, "bitmap"));
    if (result.has_left_encryption) left.emplace_back("encryption");
    if (!left.empty())
      log::info("{}: the copy leaves behind its {}", conversion_.source, fmt::join(left, ", "));
  }

  Conversion conversion_;
  std::string format_;
  bool json_ = false;
  ExportConfigBuilder builder_;
};

}  // namespace

std::unique_ptr<Command> make_convert_command() { return std::make_unique<ConvertCommand>(); }

}  // namespace diskport
