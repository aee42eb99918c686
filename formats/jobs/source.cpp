#include "formats/jobs/source.h"

#include <fcntl.h>

#include "formats/image/locate.h"
#include "formats/image/servers.h"
#include "io/base/access_advice.h"
#include "io/local/pipe_file.h"

namespace diskport {
namespace {

bool needs_random_access(const ConversionSource::Request& request) {
  return request.volume.is_made() || request.open.salvage || !request.open.backing.empty() ||
         !request.open.selection.snapshot.empty();
}

// One pass gives a disk's clusters out of order, which standard output cannot take.
bool is_one_pass_enough(const ProbedFile& probed, const ConversionSource::Request& request) {
  if (!probed.driver->traits().can_extract || needs_random_access(request)) return false;
  if (!request.part_in_order) return true;
  const std::optional<size_t> part = find_part(probed.image_info, *request.part_in_order);
  return !part || !probed.image_info.parts[*part].is_disk;
}

Task<std::unique_ptr<ConversionSource>> open_pipe(const Location& location,
                                                  const ConversionSource::Request& request) {
  const bool is_stdin = request.path == "-";
  const std::string name = is_stdin ? "standard input" : request.path.shown();
  if (needs_random_access(request))
    fail(ESPIPE,
         "{}: it can be read only once, which is not enough to find a volume or to salvage; give a "
         "file",
         name);
  UniqueFd fd(is_stdin
                  ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                  : ::open(request.path.with_secrets().c_str(), O_RDONLY | O_NOCTTY | O_CLOEXEC));
  if (!fd) fail_to_access(name, "open it", errno);
  if (isatty(fd.get()) != 0) fail(EINVAL, "{}: it is a terminal; give a file, or use a pipe", name);
  return open_one_pass_source(std::make_shared<PipeFile>(std::move(fd), name),
                              location.shared_from_this(), request.open.format);
}

}  // namespace

Task<std::unique_ptr<ConversionSource>> ConversionSource::open(const Request& request) {
  const LocationPtr location =
      locate(request.path == "-" ? StorageName(path_of_descriptor(STDIN_FILENO)) : request.path,
             request.open.paths.remote);
  if (request.path == "-" || location->kind() == Location::Kind::kOther)
    co_return co_await open_pipe(*location, request);
  std::shared_ptr<File> archive;
  if (request.open.servers == nullptr || !request.open.servers->writer_of(*location)) {
    const ProbedFile probed = co_await probe_top_file(*location, request.open);
    if (is_one_pass_enough(probed, request)) archive = probed.stored;
  }
  if (archive) co_return co_await open_one_pass_source(archive, location, request.open.format);
  co_return co_await open_disk_source(*location, request);
}

}  // namespace diskport
