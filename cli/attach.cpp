#include "cli/attach_hints.h"
#include "cli/command.h"
#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "formats/jobs/restore.h"
#include "formats/volumes/partition_table.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/attach/attaching.h"
#include "server/attach/kernel_device.h"
#include "server/attach/sysfs.h"
#include "server/program/succession.h"

namespace diskport {
namespace {

class AttachCommand final : public Command {
 public:
  std::string name() const override { return "attach"; }
  std::string summary() const override {
    return "Attach an image or a backup's disk as /dev/nbdN, and print the device's path";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive to attach");
    arguments.operand("DEVICE", device_, Arguments::kOptional,
                      "The /dev/nbdN to use (default: a free one)");
    const Choices<uint64_t> sector_sizes{{"512", kSectorSize}, {"4096", kLargeSectorSize}};
    arguments.add(OptionSpecs{
        text_option("connect", 'c', "DEVICE", device_flag_, "The same as giving DEVICE"),
        choice_option("sector-size", 0, sector_sizes, sector_size_,
                      "The device's sector size (default: that of the partition table)")});
    arguments.add(text_option("export-name", 'x', "PART", part_,
                              "The part of an archive to attach (default: its main disk)"));
    arguments.add(builder_.disk_options());
    arguments.add(OptionSpecs{cache_size_option(flags_), aio_option(flags_)});
  }

  int run(const Arguments& arguments) override {
    choose_device();
    ExportConfig::Restore& restore = builder_.config.restore;
    // The source of a restore may be gone once that has ended.
    std::error_code ignored;
    const bool is_gone = !restore.target.empty() && !names_remote(path_) &&
                         !std::filesystem::exists(path_.with_secrets(), ignored);
    // Remote storage must not be contacted before the fork.
    if (!names_remote(path_) && !is_gone) descend_to_snapshot(*locate(path_), path_, part_);
    const std::string source = is_gone ? std::filesystem::absolute(path_.with_secrets()).native()
                                       : canonical_name_of_file(path_);
    if (!restore.target.empty() && !restores_all_disks(restore.target))
      restore.part = std::exchange(part_, "");
    try {
      require_kernel_client();
    } catch (const Error& error) {
      log::error("cannot attach {}: {}", path_, error.what());
      std::vector<std::string> words = arguments.given_as_words();
      std::erase_if(words, [](const auto& word) {
        return word.starts_with("--export-name") || word.starts_with("--connect") ||
               word.starts_with("--sector-size");
      });
      words.push_back(path_.shown());
      hint_at_other_ways(words, part_);
      return 1;
    }
    if (index_ && !is_inheriting()) require_free_device(*index_);
    builder_.choose_within(part_);
    if (builder_.config.volume.is_made()) part_.clear();
    builder_.config.path = path_;
    return serve_attached({.settings = flags_,
                           .builder = builder_,
                           .part = part_,
                           .source = source,
                           .index = index_,
                           .sector_size = sector_size_,
                           .keeps_stderr = arguments.has("verbose"),
                           .describe = std::bind_front(&AttachCommand::describe, this),
                           .announce = announce});
  }

 private:
  std::string describe(const VolumeTree& volumes, const std::string& device,
                       bool is_writable) const {
    std::string hints = hints_for(volumes, device, is_writable, path_.shown());
    if (builder_.config.open.temporary_overlay && is_writable)
      hints.insert(0, "# Writes go to a temporary overlay, and are discarded at the detach.\n");
    return hints;
  }

  static void announce(const std::string& device, const std::string& hints) {
    fmt::print(stderr, "{}", hints);
    fmt::print("{}\n", device);
  }

  void choose_device() {
    if (!device_.empty() && !device_flag_.empty())
      fail(EINVAL, "the device is given twice; leave out -c");
    const std::string& device = device_.empty() ? device_flag_ : device_;
    if (device.empty()) return;
    index_ = device_index_of(device);
    if (!index_)
      fail(EINVAL,
           "{}: not an NBD device; give one such as /dev/nbd0 after the image, or leave it out",
           device);
  }

  Config flags_;
  ExportConfigBuilder builder_;
  StorageName path_;
  std::string part_;
  std::string device_;
  std::string device_flag_;
  std::optional<unsigned> index_;  // Of the device that either of those names.
  std::optional<uint64_t> sector_size_;
};

}  // namespace

std::unique_ptr<Command> make_attach_command() { return std::make_unique<AttachCommand>(); }

}  // namespace diskport
