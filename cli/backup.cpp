#include "formats/jobs/backup.h"

#include <nlohmann/json.hpp>

#include "cli/command.h"
#include "cli/new_image_options.h"
#include "cli/report.h"
#include "formats/image/locate.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/process/unit_instance.h"

namespace diskport {
namespace {

Json json_of_backup(const BackupResult& result) {
  constexpr std::array kMethods{"full", "bitmap", "comparison"};
  return {{"image", result.image},
          {"path", result.path},
          {"previous", text_or_null(result.previous)},
          {"method", kMethods.at(static_cast<size_t>(result.method))},
          {"size", result.size},
          {"bytes-read", result.bytes_read},
          {"bytes-stored", result.bytes_stored},
          {"dropped", result.dropped}};
}

void log_backup(const BackupResult& result) {
  constexpr std::array kMethods{"a full backup", "the changes, found by a bitmap",
                                "the changes, found by comparing"};
  log::info("{}: {}: {} read, {} stored", result.path,
            kMethods.at(static_cast<size_t>(result.method)), human_size(result.bytes_read),
            human_size(result.bytes_stored));
  for (const std::string& name : result.dropped)
    log::info("{}: its backup {} is no longer kept", result.image, name);
}

class BackupCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "backup"; }
  std::string summary() const override {
    return "Back up images, in use or not: in full at first, and then only the changes";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    OpenOptions& open = builder_.config.open;
    arguments.operands("PATH", request_.images,
                       "The images, and last the directory in which each gets a subdirectory");
    arguments.add(OptionSpecs{
        {"keep", 0, OptionSpec::kValue, "N",
         "Keep only the newest N backups of each image (default: all)",
         [this](const std::string& count) { request_.keep = parse_number(count, 1, UINT32_MAX); }},
        compress_option(request_.compresses),
        format_options_option(create_options_),
        switch_option("compare", 0, request_.always_compares,
                      "Find the changes by reading the whole disk, even if a bitmap has them"),
        rate_option(request_.rate),
        json_option(json_),
        {"systemd-instance", 0, OptionSpec::kPath, "NAME",
         "Also back up the image of this instance of diskport-backup@.service",
         [this](const std::string& name) { instance_image_ = UnitInstance(name).image(); }},
        format_option(open),
        passphrase_option(open),
        no_lock_option(open)});
    arguments.add(path_policy_options(open));
  }

 private:
  // Each disk is read once, so a larger cache would hold little that is needed again.
  uint64_t cache_size() const override { return 48 * kMiB; }

  Task<int> perform() override {
    std::vector<StorageName>& images = request_.images;
    if (!instance_image_.empty() && !images.empty())
      images.emplace(images.begin(), instance_image_);
    if (images.size() < 2 || images.back().empty())
      fail(EINVAL, "give at least one IMAGE, and then the DIR for the backups; see --help");
    const StorageName directory = images.back();
    images.pop_back();
    require_backup_directory(directory);
    request_.directory = directory.with_secrets();
    request_.format_options = create_options_.format_options;
    request_.open = builder_.finish_for_reading();
    request_.open.servers = servers();

    const std::vector<BackupResult> results = co_await back_up(request_);
    Json report{{"backups", Json::array()}};
    int exit_code = 0;
    for (const BackupResult& result : results) {
      report["backups"].push_back(json_of_backup(result));
      if (!json_) log_backup(result);
      if (result.merge_failure.empty()) continue;
      log::error("{} is complete, but older backups could not be merged: {}", result.path,
                 result.merge_failure);
      exit_code = 1;
    }
    if (json_) print_json(report);
    co_return exit_code;
  }

  static void require_backup_directory(const StorageName& directory) {
    if (names_remote(directory))
      fail(ENOTSUP, "{}: backups go only into a local or mounted directory; give one", directory);
    if (std::error_code ignored;
        std::filesystem::exists(directory.with_secrets(), ignored) && !names_directory(directory))
      fail(ENOTDIR, "{}: it is no directory; give the DIR for the backups last", directory);
  }

  BackupRequest request_;
  CreateOptions create_options_;
  ExportConfigBuilder builder_;
  std::string instance_image_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_backup_command() { return std::make_unique<BackupCommand>(); }

}  // namespace diskport
