#include "formats/image/description.h"

#include <nlohmann/json.hpp>

#include "formats/image/indexing.h"
#include "io/base/text.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

Json describe_parts(const ImageInfo& image_info) {
  Json parts = Json::array();
  for (size_t index = 0; index < image_info.parts.size(); ++index) {
    Json& part = parts.emplace_back();
    part["name"] = image_info.parts[index].name;
    part["size"] = image_info.parts[index].size;
    if (image_info.main_part == index) part["main"] = true;
  }
  return parts;
}

}  // namespace

Task<> describe_file(const ProbedFile& probed, const OpenOptions& options, Json& info) {
  ImageInfo image_info = probed.image_info;
  ImageFiles files = probed.header_files();
  if (!probed.knows_all_sizes()) {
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
  if (!files.scan.damage.empty()) info["damage"] = files.scan.damage;

  co_await probed.driver->describe(files, probed.location->is_being_written(), info);
  if (probed.driver->is_archive()) info["parts"] = describe_parts(image_info);
  if (!image_info.backing) co_return;
  info["backing-filename"] = without_credentials(image_info.backing->name);
  if (!image_info.backing->format.empty())
    info["backing-filename-format"] = image_info.backing->format;
}

}  // namespace diskport
