#include "cli/command.h"
#include "cli/new_image_options.h"
#include "formats/convert/conversion.h"
#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "io/async/worker_pool.h"

namespace diskport {
namespace {

class ConvertCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "convert"; }
  std::string summary() const override {
    return "Restore a backup, or copy any image, to raw, qcow2 or QED";
  }

  void declare(Arguments& arguments) override {
    const Choices<CacheMode> cache_modes{{"none", CacheMode::kNone},
                                         {"writeback", CacheMode::kWriteback},
                                         {"unsafe", CacheMode::kUnsafe}};
    arguments.operand("SOURCE", conversion_.source, Arguments::kRequired,
                      "The image or archive to read, or - for a VMA on standard input");
    arguments.operand(
        "TARGET", conversion_.target, Arguments::kRequired,
        "A new file, a block device, a directory for all parts, or - for standard output");
    arguments.add(
        OptionSpecs{choice_option("output-format", 'O', writable_formats(), format_,
                                  "The format to write (default: by the suffix of TARGET, or raw)"),
                    format_options_option(conversion_.create_options),
                    text_option("export-name", 'x', "PART", conversion_.part,
                                "The part of an archive to convert (default: its main disk)"),
                    choice_option("cache", 't', cache_modes, conversion_.cache,
                                  "How writing uses the host's page cache (default: none)"),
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

  Task<int> perform() override {
    if (conversion_.target.empty()) fail(EINVAL, "the path of the target is empty");
    conversion_.open = builder_.finish_for_reading();
    if (names_directory(conversion_.source)) {
      descend_to_snapshot(*locate(conversion_.source, conversion_.open.paths.remote),
                          conversion_.source, conversion_.part);
    }
    builder_.choose_within(conversion_.part);
    conversion_.volume = builder_.config.volume;
    conversion_.format = find_driver(format_);
    co_await convert(conversion_);
    co_return 0;
  }

  Conversion conversion_;
  std::string format_;
  ExportConfigBuilder builder_;
};

}  // namespace

std::unique_ptr<Command> make_convert_command() { return std::make_unique<ConvertCommand>(); }

}  // namespace diskport
