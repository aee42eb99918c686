#include "server/control/session.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "formats/image/top_file.h"
#include "io/base/log.h"
#include "io/local/host_file.h"
#include "io/local/reserve_keeper.h"
#include "server/control/channel.h"

namespace diskport::control {
namespace {

// A reply has at most this many extents. The command asks again for the rest.
constexpr size_t kMaxExtents = 4096;

Json json_of_view(const Freezing& freezing) {
  const OpenedImage& image = *freezing.image;
  return {{"size", freezing.view->size()},
          {"format", image.driver->name()},
          {"files", image.files},
          {"is-secret", image.is_secret},
          {"snapshots", image.extras.snapshots},
          {"bitmaps", image.extras.bitmaps},
          {"beyond-bitmaps", image.beyond_bitmaps},
          {"follows-bitmap", freezing.follows_bitmap}};
}

}  // namespace

Task<Session::Reply> Session::answer(const Json& request, UniqueFd descriptor) {
  Reply reply;
  try {
    co_await dispatch(request, std::move(descriptor), reply);
  } catch (const Error& error) {
    reply = {reply_for(error)};
  }
  co_return reply;
}

Task<> Session::dispatch(const Json& request, UniqueFd descriptor, Reply& reply) {
  const std::string kind = text_in(request, "request");
  // This request must stay the same in all versions, since it is how a server gets the next.
  if (kind == "upgrade") co_return co_await host_.begin_upgrade(std::move(descriptor));
  if (number_in(request, "version") != kVersion)
    fail(EPROTO, "its server runs another version of diskport; run `diskport upgrade`");
  if (kind == "run") co_return co_await run(request);
  if (kind == "read") co_return co_await read(view_in(request), request, reply.payload);
  if (kind == "status") co_return co_await status(view_in(request), request, reply.message);
  if (kind == "changes") co_return changes(view_in(request), request, reply.message);
  if (kind == "close") co_return co_await close_view(view_in(request));
  if (kind == "prepare") co_return prepare(request, std::move(descriptor));
  if (kind == "freeze") co_return co_await freeze_all(reply.message);
  if (kind == "edit") co_return co_await edit(request, reply.message);
  if (kind == "list") co_return co_await list(reply.message);
  if (kind == "disconnect") co_return co_await disconnect(number_in(request, "id"));
  if (kind == "reload") co_return co_await reload(reply.message);
  if (kind != "find") fail(EPROTO, "the server knows no such request");
  reply.message["is-writing"] = host_.images().is_writing(text_in(request, "image"));
}

Task<> Session::list(Json& reply) {
  const std::vector<ClientState> clients = co_await host_.clients();
  reply = {{"exports", Json::array()}, {"clients", Json::array()}, {"jobs", Json::array()}};
  for (const SourceState& source : host_.sources())
    reply["exports"].push_back(
        {{"name", source.name}, {"path", source.path}, {"failure", source.failure}});
  for (const ClientState& client : clients) {
    reply["clients"].push_back({{"id", client.id},
                                {"peer", client.label},
                                {"export", client.export_name},
                                {"writable", client.is_writable},
                                {"is-own", client.is_own},
                                {"since", client.since.time_since_epoch().count()}});
  }
  for (const JobState& job : jobs_.list()) {
    reply["jobs"].push_back({{"id", job.id},
                             {"command", job.command},
                             {"process", job.process},
                             {"image", job.image_name},
                             {"done", job.done},
                             {"total", job.total},
                             {"problem", job.problem}});
  }
}

Task<> Session::disconnect(uint64_t id) {
  if (jobs_.cancel(id)) co_return;
  const std::vector<ClientState> clients = co_await host_.clients();
  const auto client = std::ranges::find(clients, id, &ClientState::id);
  if (client == clients.end())
    fail(ENOENT,
         "there is no such client, and no such job that can be cancelled; see `diskport list`");
  if (client->is_own) fail(EPERM, "it is part of an attached device; use `diskport detach`");
  co_await host_.disconnect(id);
}

Task<> Session::reload(Json& reply) {
  const ReloadResult result = co_await host_.reload();
  reply = {{"errors", result.errors}, {"warnings", result.warnings}};
}

void Session::prepare(const Json& request, UniqueFd scratch) {
  View view{.file = text_in(request, "image"),
            .command = text_in(request, "command"),
            .request = {flag_in(request, "of-file"), text_in(request, "snapshot"),
                        text_in(request, "bitmap")},
            .scratch = nullptr};
  if (is_frozen_ || views_.size() == kMaxViews)
    fail(E2BIG, "one command can read at most {} images of a server; split it", kMaxViews);
  if (std::ranges::count(views_, view.file, &View::file) != 0)
    fail(EINVAL, "it is given twice; leave one out");
  if (struct stat status{};
      fstat(scratch.get(), &status) != 0 || !S_ISREG(status.st_mode) || status.st_size != 0)
    fail(EMFILE, "its server has not got the scratch file; raise its limit on open files");
  UniqueFd place(fcntl(scratch.get(), F_DUPFD_CLOEXEC, 0));
  view.scratch = std::make_shared<ReserveKeeper>(
      std::make_shared<HostFile>(std::move(scratch), text_in(request, "scratch"),
                                 HostFile::Syncs::kIgnored),
      std::move(place), std::string(words_for(Remedy::kOtherScratchDirectory)));
  views_.push_back(std::move(view));
}

Task<> Session::freeze_all(Json& reply) {
  if (std::exchange(is_frozen_, true)) fail(EPROTO, "the views are frozen already");
  // All sessions take images in the same order, so that none waits for another in a circle.
  std::map<FileId, std::optional<ImagePool::Custody>> custodies;
  for (const View& view : views_) custodies[view.file];
  for (auto& entry : custodies)
    entry.second.emplace(co_await host_.images().take_custody(entry.first));
  std::vector<Freezing> freezings;
  for (View& view : views_) {
    const OpenedImage& image = custodies[view.file]->image();
    const bool reads_snapshot = !view.request.snapshot.empty();
    if (reads_snapshot) require_no_sole_editor(image);
    view.job = std::make_unique<Jobs::Entry>(
        jobs_, JobState{view.command, process_, image.top->location->name(), image.identity(),
                        reads_snapshot ? JobState::kReadsSnapshot : JobState::kOther, hang_up_});
    freezings.push_back({&image, view.request, std::move(view.scratch)});
  }
  co_await freeze(freezings);

  reply["views"] = Json::array();
  for (size_t index = 0; index < views_.size(); ++index) {
    View& view = views_[index];
    view.image = custodies[view.file]->lease();
    view.frozen = freezings[index].view;
    reply["views"].push_back(json_of_view(freezings[index]));
  }
}

Session::View& Session::view_in(const Json& request) {
  const uint64_t index = number_in(request, "view");
  if (index >= views_.size() || !views_[index].frozen) fail(EPROTO, "there is no such view");
  return views_[index];
}

Task<> Session::read(View& view, const Json& request, Buffer& payload) {
  const Json& ranges = list_in(request, "ranges");
  uint64_t length = 0;
  for (const Json& range : ranges) length += number_in(range, "length", kMaxReadSize);
  if (ranges.size() > kMaxRanges || length > kMaxReadSize) fail(EPROTO, "the read is too large");
  view.job->note_progress(number_in(request, "done"), number_in(request, "total"));
  co_await view.frozen->release_before(GuestOffset(number_in(request, "wanted-from")));

  payload = Buffer(length);
  std::vector<Task<>> reads;
  Bytes room = payload.bytes();
  for (const Json& range : ranges) {
    const Bytes into = room.first(number_in(range, "length"));
    reads.push_back(view.frozen->read(GuestOffset(number_in(range, "offset")), into));
    room = room.subspan(into.size());
  }
  co_await when_all(reads);
}

// The lengths are those of data and of zeros in turn, so the first may be 0.
Task<> Session::status(View& view, const Json& request, Json& reply) {
  const std::vector<BlockStatus> entries = co_await view.frozen->status(
      GuestOffset(number_in(request, "offset")), number_in(request, "length"), kMaxExtents);
  std::vector<uint64_t> lengths(1);
  for (const BlockStatus& entry : entries) {
    if (entry.is_zero != (lengths.size() % 2 == 0)) lengths.push_back(0);
    lengths.back() += entry.length;
  }
  reply["lengths"] = lengths;
}

// The lengths are those of dirty and of clean extents in turn, so the first may be 0.
void Session::changes(const View& view, const Json& request, Json& reply) {
  const uint64_t size = view.frozen->size();
  std::vector<uint64_t> lengths;
  for (uint64_t offset = number_in(request, "offset");
       offset < size && lengths.size() < kMaxExtents;) {
    const DirtyBitmap::Extent extent =
        view.frozen->wanted().extent_at(GuestOffset(offset), size - offset);
    if (lengths.empty() && !extent.is_dirty) lengths.push_back(0);
    lengths.push_back(extent.length);
    offset += extent.length;
  }
  reply["lengths"] = lengths;
}

// A change of the disk may be the last to hold the view, and must not be the one to free its store.
Task<> Session::close_view(View& view) {
  const Error closed(ECANCELED, "the view has been closed");
  if (view.frozen) co_await view.frozen->abandon(closed);
  view.frozen.reset();
  view.job.reset();
  view.image.reset();
}

Task<> Session::close() {
  for (View& view : views_) co_await close_view(view);
}

}  // namespace diskport::control
