#include "formats/image/locate.h"
#include "formats/jobs/restore.h"
#include "server/exports/export_source.h"

namespace diskport {
namespace {

// The targets in a directory, under the names that their disks have in the source.
class RestoredDisks final : public ExportSource {
 public:
  struct Part {
    std::string name;
    bool is_main = false;
    std::unique_ptr<ExportSource> source;
  };

  RestoredDisks(ExportConfig config, LocationPtr directory, ImagePool& images,
                std::vector<Part> parts)
      : ExportSource(std::move(config), std::move(directory), images), parts_(std::move(parts)) {}

  Task<std::vector<ExportInfo>> list(size_t max_files) override {
    std::vector<ExportInfo> all;
    for (const Part& part : parts_) {
      const std::vector<ExportInfo> infos = co_await part.source->list(max_files);
      for (ExportInfo info : infos) {
        if (part.is_main && info.name.empty() && !part.name.empty() && !config().name.empty())
          all.push_back(info);
        info.name = join_names(part.name, info.name);
        all.push_back(std::move(info));
      }
    }
    co_return all;
  }

  Task<std::optional<Export>> open(std::string name) override {
    for (const Part& part : parts_) {
      if (name == part.name || (name.empty() && part.is_main))
        co_return co_await part.source->open("");
      if (part.name.empty()) co_return co_await part.source->open(name);
      if (name.starts_with(part.name + "/"))
        co_return co_await part.source->open(name.substr(part.name.size() + 1));
    }
    co_return std::nullopt;
  }

  Task<> follow_move(FileId file) override {
    for (const Part& part : parts_) co_await part.source->follow_move(file);
  }

  Task<bool> is_in_use() const override {
    bool is_used = false;
    for (const Part& part : parts_) is_used |= co_await part.source->is_in_use();
    co_return is_used;
  }

 private:
  const std::vector<Part> parts_;
};

std::shared_ptr<RestoreSource> source_of_restore(const ExportConfig& config) {
  OpenOptions options = config.open;
  options.file.writable = false;
  options.file.cache = CacheMode::kWriteback;
  options.selection.all_snapshots = false;
  options.selection.bitmaps.clear();
  return std::make_shared<RestoreSource>(config.path, std::move(options), config.restore.rate);
}

ExportConfig config_of_target(ExportConfig config, const std::filesystem::path& path,
                              std::shared_ptr<RestoreSource> source) {
  config.path = path;
  config.file_range = SubRange();
  config.restore = ExportConfig::Restore();
  config.open.format = "qcow2";
  config.open.backing.clear();
  config.open.selection.snapshot.clear();
  config.open.salvage = false;
  config.open.restore_source = std::move(source);
  return config;
}

}  // namespace

Task<std::unique_ptr<ExportSource>> make_restore_source(ExportConfig config, bool may_create,
                                                        ImagePool& images,
                                                        std::vector<ImagePool::Lease>& leases) {
  const std::shared_ptr<RestoreSource> source = source_of_restore(config);
  FileOptions file = config.open.file;
  file.writable &= may_create;
  const RestoreTargets found = co_await images.look_up(
      [&] { return prepare_restore(*source, config.restore.target, config.restore.part, file); });
  const auto find = [&](const std::filesystem::path& path) {
    return run_blocking([&, path] { return images.keep(locate(path, config.open.paths.remote)); });
  };
  std::vector<RestoredDisks::Part> parts;
  for (const RestoreTargets::Target& target : found.targets) {
    const LocationPtr location = co_await find(target.path);
    const ExportConfig own = config_of_target(config, target.path, source);
    std::unique_ptr<ExportSource> disk =
        co_await make_file_source(own, location, FirstOpen::kAsConfigured, images, leases);
    if (target.path == config.restore.target) co_return disk;
    parts.push_back({target.part, target.is_main, std::move(disk)});
  }
  const LocationPtr directory = co_await find(config.restore.target);
  co_return std::make_unique<RestoredDisks>(std::move(config), directory, images, std::move(parts));
}

}  // namespace diskport
