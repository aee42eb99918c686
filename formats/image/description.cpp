#include "formats/image/description.h"

#include <nlohmann/json.hpp>

#include "formats/image/indexing.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

Json describe_parts(const Outline& outline) {
  Json parts = Json::array();
  for (size_t index = 0; index < outline.parts.size(); ++index) {
    Json& part = parts.emplace_back();
    part["name"] = outline.parts[index].name;
    part["size"] = outline.parts[index].size;
    if (outline.main_part == index) part["main"] = true;
  }
  return parts;
}

}  // namespace

Task<> describe_layer(const Layer& layer, const OpenOptions& options, Json& info) {
  Outline outline = layer.outline;
  Source source{.file = layer.headers};
  if (!layer.is_outlined_fully()) {
    const IndexedLayer indexed = co_await index_layer(layer, options);
    source = indexed.source();
    outline = co_await layer.format->outline(source);
  }
  info["filename"] = layer.name();
  info["format"] = layer.format->name();
  if (layer.codec != nullptr) info["compression"] = layer.codec->name();
  if (outline.main_part) info["virtual-size"] = outline.parts[*outline.main_part].size;
  info["actual-size"] = static_cast<uint64_t>(layer.location->status().st_blocks) * kSectorSize;
  if (!layer.format->is_archive()) info["dirty-flag"] = false;
  if (!source.scan.damage.empty()) info["damage"] = source.scan.damage;
  source.is_being_written = layer.location->is_being_written();
  co_await layer.format->describe(source, info);
  if (layer.format->is_archive()) info["parts"] = describe_parts(outline);
  if (!outline.backing) co_return;
  info["backing-filename"] = outline.backing->name;
  if (!outline.backing->format.empty()) info["backing-filename-format"] = outline.backing->format;
}

}  // namespace diskport
