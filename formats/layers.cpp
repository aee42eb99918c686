#include "formats/layers.h"

#include <algorithm>

#include "formats/raw/raw_format.h"
#include "formats/registry.h"
#include "io/error.h"

namespace diskport {
namespace {

Layer layer_at(const FileLocation& location) {
  Layer layer;
  layer.path = location.path();
  layer.status = location.status();
  return layer;
}

Task<ByteVector> peek(const FileLocation& location) {
  const std::shared_ptr<File> file = location.open({.writable = false, .locked = false});
  co_return co_await read_head(*file);
}

// QEMU knows no archives, so to it an undeclared one is a raw disk.
const Format& backing_format(const Layer& above, const NamedFile& backing, ConstBytes head,
                             const std::string& path) {
  if (backing.format.empty()) {
    const Format& probed = probe_format(head, path);
    return probed.is_archive() ? raw::format() : probed;
  }
  const Format* declared = find_format(backing.format == "file" ? "raw" : backing.format);
  if (declared == nullptr || declared->is_archive()) {
    fail(ENOTSUP, "{}: its backing file has the format \"{}\"; convert that to qcow2, QED or raw",
         above.path.native(), backing.format);
  }
  return *declared;
}

void require_room_for(const FileLocation& next, const std::vector<Layer>& layers) {
  const auto is_next = [&](const Layer& layer) { return next.is_same_file(layer.status); };
  if (std::ranges::any_of(layers, is_next)) {
    fail(ELOOP, "{}: its backing chain loops back to {}; mend it with `qemu-img rebase -u`",
         layers.back().path.native(), next.path().native());
  }
  if (layers.size() == kMaxChainDepth) {
    fail(ELOOP, "{}: its backing chain has more than {} layers; merge some with `qemu-img commit`",
         layers.front().path.native(), kMaxChainDepth);
  }
}

}  // namespace

Task<Layer> find_top_layer(const FileLocation& location, const OpenOptions& options) {
  Layer layer = layer_at(location);
  layer.was_probed = options.format.empty();
  if (layer.was_probed) {
    const ByteVector head = co_await peek(location);
    layer.format = &probe_format(head, layer.path);
  } else {
    layer.format = find_format(options.format);
    if (layer.format == nullptr) fail(EINVAL, "there is no format \"{}\"", options.format);
  }
  FileOptions file_options = options.file;
  layer.writable = file_options.writable = options.file.writable && !layer.format->is_archive();
  layer.file = location.open(file_options);
  layer.outline = co_await layer.format->outline(*layer.file);
  co_return layer;
}

Task<> find_layers(const FileLocation& location, const OpenOptions& options,
                   std::vector<Layer>& layers) {
  Layer top = co_await find_top_layer(location, options);
  layers.push_back(std::move(top));
  FileOptions file_options = options.file;
  file_options.writable = false;

  std::unique_ptr<NamedFileLocation> named;
  while (const std::optional<NamedFile> backing = layers.back().outline.backing) {
    named = std::make_unique<NamedFileLocation>(named ? named->location() : location, backing->name,
                                                "backing file", options.paths);
    require_room_for(named->location(), layers);
    Layer layer = layer_at(named->location());
    const ByteVector head = co_await peek(named->location());
    layer.format = &backing_format(layers.back(), *backing, head, layer.path);
    // A file that only claims to be an image gets no further than a raw one.
    named->require_allowed_as(layer.format->recognises(head) ? layer.format->name() : "raw");
    layer.file = named->location().open(file_options);
    layer.outline = co_await layer.format->outline(*layer.file);
    layers.push_back(std::move(layer));
  }
}

}  // namespace diskport
