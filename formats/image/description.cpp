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

Task<> describe_file(const ProbedFile& probed, const OpenOptions& options, Json& info) {
  Outline outline = probed.outline;
  Source source{.file = probed.headers};
  if (!probed.is_outlined_fully()) {
    const IndexedFile indexed = co_await index_file(probed, options);
    source = indexed.source();
    outline = co_await probed.format->outline(source);
  }
  info["filename"] = probed.name();
  info["format"] = probed.format->name();
  if (probed.codec != nullptr) info["compression"] = probed.codec->name();
  if (outline.main_part) info["virtual-size"] = outline.parts[*outline.main_part].size;
  info["actual-size"] = static_cast<uint64_t>(probed.location->status().st_blocks) * kSectorSize;
  if (!probed.format->is_archive()) info["dirty-flag"] = false;
  if (!source.scan.damage.empty()) info["damage"] = source.scan.damage;
  source.is_being_written = probed.location->is_being_written();
  co_await probed.format->describe(source, info);
  if (probed.format->is_archive()) info["parts"] = describe_parts(outline);
  if (!outline.backing) co_return;
  info["backing-filename"] = outline.backing->name;
  if (!outline.backing->format.empty()) info["backing-filename-format"] = outline.backing->format;
}

}  // namespace diskport
