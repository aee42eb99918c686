#include "formats/qcow2/overlay.h"

#include "formats/qcow2/qcow2_driver.h"
#include "io/async/runtime.h"
#include "io/async/scheduler.h"

namespace diskport::qcow2 {

Task<std::shared_ptr<Layer>> create_overlay(std::shared_ptr<File> file, uint64_t size) {
  CreateOptions create_options;
  create_options.size = align_up(size, kSectorSize);
  create_options.backing = NamedFile{"source", ""};
  // With subclusters of 4 KiB, a guest's usual writes copy nothing from the layers below. Only a
  // disk of 1 PiB or more needs larger clusters, to keep its L1 table within the limit.
  create_options.format_options["extended_l2"] = "on";
  create_options.format_options["cluster_size"] = size < kMiB * kGiB ? "128k" : "2M";
  co_await driver().create(*file, create_options);
  const ImageFiles files{.file = file};
  const OpenContext context{.cache = Scheduler::current().runtime().cache,
                            .mode = {.writable = true}};
  const OpenedParts overlay = co_await driver().open(files, context);
  co_return overlay.parts.front().layer;
}

}  // namespace diskport::qcow2
