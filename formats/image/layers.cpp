#include "formats/image/layers.h"

#include <algorithm>

#include "formats/image/registry.h"
#include "formats/raw/raw_format.h"
#include "io/base/error.h"
#include "io/stream/sequential_stream.h"

namespace diskport {
namespace {

Source header_source(const Layer& layer) { return {.file = layer.headers}; }

std::shared_ptr<File> open_to_peek(const FileLocation& location) {
  return location.open({.writable = false, .locked = false});
}

// A guest chooses what a raw disk starts with, so there the file's name has to agree.
const StreamCodec* codec_of(const FileLocation& location, ConstBytes head,
                            const std::string& format) {
  const StreamCodec* codec = recognise_stream(head);
  if (codec != nullptr && format == "raw" && location.path().extension() != codec->suffix())
    return nullptr;
  return codec;
}

// QEMU knows neither archives nor compressed files, so to it an undeclared one is a raw disk.
const Format& backing_format(const Layer& above, const NamedFile& backing, ConstBytes head,
                             const std::string& path) {
  if (backing.format.empty()) {
    const Format& probed = probe_format(head, path);
    return probed.is_archive() ? raw::format() : probed;
  }
  const Format* declared = find_format(backing.format == "file" ? "raw" : backing.format);
  if (declared == nullptr || declared->is_archive()) {
    fail(ENOTSUP, "{}: its backing file has the format \"{}\"; convert that to qcow2, QED or raw",
         above.name(), backing.format);
  }
  return *declared;
}

// A file with no signature is a raw disk, unless its name promises more.
void require_name_of_raw_disk(const Layer& layer) {
  const std::string suffix = layer.inner_suffix();
  if (suffix == ".tar") {
    fail(ENOTSUP,
         "{}: a tar archive, such as a container's backup, holds no disk; unpack it with tar, or "
         "pass -f raw to serve its bytes",
         layer.name());
  }
  constexpr std::array kPromising{".qcow2", ".qed", ".vma", ".zst", ".gz", ".lzo"};
  if (std::ranges::count(kPromising, suffix) == 0) return;
  fail(
      kDamagedArchive,
      "{}: it is named {} but does not start as such a file does; use another copy, or pass -f raw "
      "if it is a raw disk",
      layer.name(), suffix);
}

void require_room_for(const FileLocation& next, const std::vector<Layer>& layers) {
  const auto is_next = [&](const Layer& layer) { return next.id() == layer.location->id(); };
  if (std::ranges::any_of(layers, is_next)) {
    fail(ELOOP, "{}: its backing chain loops back to {}; mend it with `qemu-img rebase -u`",
         layers.back().name(), next.path().native());
  }
  if (layers.size() == kMaxChainDepth) {
    fail(ELOOP, "{}: its backing chain has more than {} layers; merge some with `qemu-img commit`",
         layers.front().name(), kMaxChainDepth);
  }
}

Task<Layer> find_backing_layer(const std::vector<Layer>& above, const OpenOptions& options) {
  const NamedFile& backing = *above.back().outline.backing;
  const NamedFileLocation named(*above.back().location, backing.name,
                                NamedFileLocation::kBackingFile, options.paths);
  require_room_for(named.location(), above);
  Layer layer;
  layer.location = std::make_shared<const FileLocation>(named.location());
  const std::shared_ptr<File> peeked = open_to_peek(*layer.location);
  const ByteVector head = co_await read_head(*peeked);
  layer.format = &backing_format(above.back(), backing, head, layer.name());
  // A file that only claims to be an image gets no further than a raw one.
  named.require_allowed_as(layer.format->recognises(head) ? layer.format->name() : "raw");
  FileOptions file_options = options.file;
  file_options.writable = false;
  layer.headers = layer.stored = layer.location->open(file_options);
  layer.outline = co_await layer.format->outline(header_source(layer));
  co_return layer;
}

}  // namespace

bool Layer::is_outlined_fully() const {
  return std::ranges::count(outline.parts, SequentialStream::kUnknownSize, &Outline::Part::size) ==
             0 &&
         outline.is_complete;
}

std::string Layer::inner_suffix() const {
  const std::filesystem::path& path = location->path();
  return (codec != nullptr && path.extension() == codec->suffix() ? path.stem() : path).extension();
}

Task<Layer> find_top_layer(const FileLocation& location, const OpenOptions& options) {
  Layer layer;
  layer.location = std::make_shared<const FileLocation>(location);
  const std::shared_ptr<File> peeked = open_to_peek(location);
  ByteVector head = co_await read_head(*peeked);
  layer.codec = codec_of(location, head, options.format);
  if (layer.codec != nullptr) {
    const auto stream = std::make_shared<SequentialStream>(
        peeked, *layer.codec, StreamDecoder::Pace::kAsLittleAsPossible);
    head = co_await read_head(*stream);
    if (stream->size() == 0 ||
        (options.format.empty() && stream->readable_extent(HostOffset(0), 1).is_lost)) {
      fail(kDamagedArchive, "{}: nothing can be read: {}; use another copy", layer.name(),
           stream->damage().cause.empty() ? "the compressed stream is empty"
                                          : stream->damage().cause);
    }
    if (options.format.empty() && recognise_stream(head) != nullptr) {
      fail(ENOTSUP,
           "{}: it is compressed twice; undo the outer {}, or pass -f raw if it is a raw disk",
           layer.name(), layer.codec->name());
    }
    layer.headers = stream;
  }

  layer.was_probed = options.format.empty();
  layer.format = layer.was_probed ? &probe_format(head, layer.name()) : find_format(options.format);
  if (layer.format == nullptr) fail(EINVAL, "there is no format \"{}\"", options.format);
  if (layer.was_probed && layer.format == &raw::format()) require_name_of_raw_disk(layer);
  FileOptions file_options = options.file;
  file_options.writable &= !layer.format->is_archive() && layer.codec == nullptr &&
                           !options.temporary_overlay && options.view.snapshot.empty();
  layer.writable = file_options.writable;
  layer.stored = location.open(file_options);
  if (!layer.headers) layer.headers = layer.stored;
  layer.outline = co_await layer.format->outline(header_source(layer));
  co_return layer;
}

void open_data_file(Layer& layer, const OpenOptions& options) {
  if (!layer.outline.data_file) return;
  const NamedFileLocation named(*layer.location, *layer.outline.data_file,
                                NamedFileLocation::kDataFile, options.paths);
  named.require_allowed_as("raw");
  if (named.location().id() == layer.location->id()) {
    fail(EINVAL, "{}: it names itself as its data file; restore it from a copy", layer.name());
  }
  FileOptions file_options = options.file;
  file_options.writable = layer.writable;
  layer.data_file = named.location().open(file_options);
  layer.data_file_id = named.location().id();
}

Task<> find_layers(const FileLocation& location, const OpenOptions& options,
                   std::vector<Layer>& layers) {
  Layer layer = co_await find_top_layer(location, options);
  layers.push_back(std::move(layer));
  for (;;) {
    open_data_file(layers.back(), options);
    if (!layers.back().outline.backing) co_return;
    layer = co_await find_backing_layer(layers, options);
    layers.push_back(std::move(layer));
  }
}

Task<std::vector<Layer>> peek_at_layers(const FileLocation& location, OpenOptions options) {
  options.file.locked = false;
  std::vector<Layer> layers;
  co_await find_layers(location, options, layers);
  co_return layers;
}

std::vector<FileId> files_of(const std::vector<Layer>& layers) {
  std::vector<FileId> files;
  for (const Layer& layer : layers) {
    files.push_back(layer.location->id());
    if (layer.data_file) files.push_back(layer.data_file_id);
  }
  return files;
}

Task<Layer> open_for_change(const FileLocation& location, OpenOptions options) {
  options.file.writable = true;
  Layer layer = co_await find_top_layer(location, options);
  if (!layer.writable) {
    fail(EROFS, "{}: an archive or a compressed file cannot be changed; copy the disk out first",
         layer.name());
  }
  co_return layer;
}

}  // namespace diskport
