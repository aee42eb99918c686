#include "formats/commands/description.h"

#include <nlohmann/json.hpp>

#include "formats/image/indexing.h"
#include "formats/image/opened_image.h"
#include "io/base/text.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

// `formats` is empty, or has the format of each part that is a disk of its own.
Json describe_parts(const ImageInfo& image_info, const std::vector<const Driver*>& formats) {
  Json parts = Json::array();
  for (size_t index = 0; index < image_info.parts.size(); ++index) {
    Json& part = parts.emplace_back();
    part["name"] = image_info.parts[index].name;
    if (image_info.parts[index].size != File::kUnknownSize)
      part["size"] = image_info.parts[index].size;
    if (!formats.empty() && formats[index] != nullptr) part["format"] = formats[index]->name();
    if (image_info.main_part == index) part["main"] = true;
  }
  return parts;
}

// Returns nothing if the image needs a key or a passphrase that has not been given. It prompts only
// if the user has given a key file, and a missing passphrase is then an error.
Task<std::optional<OpenedImage>> open_without_asking(const Location& location,
                                                     OpenOptions options) {
  options.passphrases.may_prompt = !options.passphrases.key_files.empty();
  try {
    co_return co_await open_image(location, options);
  } catch (const Error& error) {
    if (error.code() != ENOKEY || !options.passphrases.key_files.empty()) throw;
  }
  co_return std::nullopt;
}

}  // namespace

Task<> describe_file(const ProbedFile& probed, const OpenOptions& options, Json& info) {
  ImageInfo image_info = probed.image_info;
  ImageFiles files = probed.header_files();
  std::vector<const Driver*> formats;
  if (probed.driver->is_archive() && !probed.driver->traits().needs_scan) {
    const std::optional<OpenedImage> image =
        co_await open_without_asking(*probed.location, options);
    if (image) {
      image_info = parts_of(*image);
      for (const PartDisk& part : image->parts) {
        if (probed.driver->as_container() != nullptr) formats.push_back(part.format);
      }
      files.scan.damage = image->damage;
    } else if (std::ranges::count(image_info.parts, true, &PartInfo::is_disk) != 1 ||
               probed.driver->as_container() != nullptr) {
      image_info.main_part.reset();
    }
  } else if (!probed.knows_all_sizes()) {
    const IndexedFile indexed = co_await index_file(probed, options);
    files = indexed.files(probed);
    image_info = co_await probed.driver->read_info(files);
  }
  info["filename"] = probed.name();
  info["format"] = probed.driver->name();
  if (probed.codec != nullptr) info["compression"] = probed.codec->name();
  if (image_info.main_part) info["virtual-size"] = image_info.parts[*image_info.main_part].size;
  info["actual-size"] = probed.location->allocated_size();
  if (!probed.driver->is_archive()) info["dirty-flag"] = false;
  if (image_info.is_lone_extent) info["extent-without-descriptor"] = true;
  if (!files.scan.damage.empty()) info["damage"] = files.scan.damage;

  co_await probed.driver->describe(files, probed.location->is_being_written(), info);
  if (probed.driver->is_archive()) info["parts"] = describe_parts(image_info, formats);
  if (!image_info.backing) co_return;
  info["backing-filename"] = image_info.backing->name.shown();
  if (!image_info.backing->format.empty())
    info["backing-filename-format"] = image_info.backing->format;
}

}  // namespace diskport
