#pragma once

#include "server/exports/export.h"
#include "server/exports/volume_pool.h"

namespace diskport {

// One path that the user has asked to serve.
struct ShareSettings {
  // The export's name, and the prefix of the names of what it contains. May be empty.
  std::string name;
  std::filesystem::path path;
  OpenOptions open;
  ExportOptions exported;
};

// The exports that come from one path. Thread-safe.
// Names are relative to the share's own: "" is the share itself, "PART" is "NAME/PART".
class Share {
 public:
  explicit Share(ShareSettings settings) : settings_(std::move(settings)) {}
  virtual ~Share() = default;

  const ShareSettings& settings() const { return settings_; }

  virtual Task<std::vector<std::string>> list() = 0;
  // These yield nothing if there is no such export.
  virtual Task<std::optional<ExportInfo>> describe(std::string name) = 0;
  virtual Task<std::optional<Export>> open(std::string name) = 0;

 protected:
  ExportInfo info_of(uint64_t disk_size, bool disk_is_writable) const;
  std::optional<Export> export_of(const VolumePool::Lease& volume, std::string_view part) const;

 private:
  const ShareSettings settings_;
};

// An image or archive, which stays open for as long as it is shared.
class FileShare final : public Share {
 public:
  FileShare(ShareSettings settings, VolumePool::Lease volume);

  Task<std::vector<std::string>> list() override;
  Task<std::optional<ExportInfo>> describe(std::string name) override;
  Task<std::optional<Export>> open(std::string name) override;

 private:
  const VolumePool::Lease volume_;
};

// "NAME/PART", or just the one that is not empty.
std::string join_names(std::string_view name, std::string_view part);

// The index of the part that a relative name stands for. "" stands for the main one.
template <typename Contents>
std::optional<size_t> find_part(const Contents& contents, std::string_view name) {
  if (name.empty()) return contents.main_part;
  for (size_t index = 0; index < contents.parts.size(); ++index) {
    if (contents.parts[index].name == name) return index;
  }
  return std::nullopt;
}

// The relative names of a Volume's or an Outline's parts, with "" for the main one if asked for.
template <typename Contents>
std::vector<std::string> part_names(const Contents& contents, bool with_main_alias) {
  std::vector<std::string> names;
  if (with_main_alias && contents.main_part && !contents.parts[*contents.main_part].name.empty()) {
    names.emplace_back();
  }
  for (const auto& part : contents.parts) names.push_back(part.name);
  return names;
}

}  // namespace diskport
