#pragma once

#include "server/exports/access.h"
#include "server/exports/export.h"
#include "server/exports/image_pool.h"

namespace diskport {

// One path that the user has asked to serve.
struct ExportConfig {
  // The export's name, and the prefix of the names of what it contains. May be empty.
  std::string name;
  std::filesystem::path path;
  OpenOptions open;
  ExportOptions exported;
  Access access;
};

// The exports that come from one path. Thread-safe.
// Names are relative to the source's own: "" is the source itself, "PART" is "NAME/PART".
class ExportSource {
 public:
  ExportSource(ExportConfig config, ImagePool& images)
      : config_(std::move(config)), images_(images) {}
  virtual ~ExportSource() = default;

  const ExportConfig& config() const { return config_; }

  // A size is kUnknownExportSize if only opening the file would tell.
  virtual Task<std::vector<ExportInfo>> list() = 0;
  // These return nothing if there is no such export.
  virtual Task<std::optional<ExportInfo>> describe(std::string name);
  virtual Task<std::optional<Export>> open(std::string name) = 0;
  // False only if none of its exports has this as the first component of its name. May block.
  virtual bool may_have_entry(const std::string& /*name*/) const { return true; }
  // Whether it is a directory that has this canonical name below it.
  virtual bool contains(const std::string& /*file*/) const { return false; }

 protected:
  ImagePool& images() const { return images_; }
  ImagePool::OpenRequest request_for(const Location& location) const {
    return {location, config_.open, config_.name};
  }
  ExportInfo info_of(std::string name, uint64_t disk_size, bool disk_is_writable) const;
  std::optional<Export> export_of(const ImagePool::Lease& image, const std::string& part) const;

 private:
  const ExportConfig config_;
  ImagePool& images_;
};

enum class FirstOpen : uint8_t { kAsSet, kReadOnly };

// An image or archive, which is opened now and stays open for as long as it is shared.
// While its lease in `leases` is held, no other source can have it reopened in another way.
// With FirstOpen::kReadOnly it is tried now, and opened as the settings say for its first client.
Task<std::unique_ptr<ExportSource>> make_file_source(ExportConfig config, LocationPtr location,
                                                     FirstOpen first, ImagePool& images,
                                                     std::vector<ImagePool::Lease>& leases);

// The images and archives below a directory, each opened on first use. May block.
std::unique_ptr<ExportSource> make_directory_source(ExportConfig config, const Location& location,
                                                    ImagePool& images);

// "NAME/PART", or just the one that is not empty.
std::string join_names(std::string_view name, std::string_view part);

// The index of a OpenedImage's or an ImageInfo's part. "" stands for the main one.
template <typename Parts>
std::optional<size_t> find_part(const Parts& opened, std::string_view name) {
  if (name.empty()) return opened.main_part;
  for (size_t index = 0; index < opened.parts.size(); ++index) {
    if (opened.parts[index].name == name) return index;
  }
  return std::nullopt;
}

// The names of the parts, with "" for the main one if asked for.
template <typename Parts>
std::vector<std::string> part_names(const Parts& opened, bool with_main_alias) {
  std::vector<std::string> names;
  if (with_main_alias && opened.main_part && !opened.parts[*opened.main_part].name.empty()) {
    names.emplace_back();
  }
  for (const auto& part : opened.parts) names.push_back(part.name);
  return names;
}

}  // namespace diskport
