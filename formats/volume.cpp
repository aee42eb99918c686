#include "formats/volume.h"

#include "io/log.h"
#include "io/runtime.h"
#include "io/scratch_file.h"

namespace diskport {
namespace {

Task<std::vector<OpenPart>> open_layer(const Layer& layer) {
  Source source{.file = layer.file,
                .cache = &Loop::current().runtime().cache,
                .writable = layer.writable,
                .was_probed = layer.was_probed};
  if (layer.format->is_archive()) {
    source.index = std::make_shared<IndexFile>(make_scratch_file_anywhere(), HostOffset(0));
    source.scan = co_await layer.format->scan(*layer.file, *source.index, false);
    if (!source.scan.damage.empty())
      log::warning("{}: {}", layer.path.native(), source.scan.damage);
  }
  co_return co_await layer.format->open(std::move(source));
}

}  // namespace

Task<Volume> open_volume(const FileLocation& location, const OpenOptions& options) {
  std::vector<Layer> layers;
  co_await find_layers(location, options, layers);

  // The top is opened last, because opening it for writing may change it.
  std::vector<std::shared_ptr<Image>> images(layers.size());
  for (size_t depth = 1; depth < layers.size(); ++depth) {
    const std::vector<OpenPart> parts = co_await open_layer(layers[depth]);
    images[depth] = parts.front().image;
  }
  const std::vector<OpenPart> parts = co_await open_layer(layers.front());

  Volume volume;
  volume.format = layers.front().format->name();
  volume.main_part = layers.front().outline.main_part;
  for (const OpenPart& part : parts) {
    images.front() = part.image;
    volume.parts.push_back({part.name, std::make_shared<Disk>(Chain(images))});
  }
  co_return volume;
}

}  // namespace diskport
