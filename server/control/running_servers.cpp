#include "server/control/running_servers.h"

#include <pwd.h>

#include <sys/socket.h>
#include "formats/block/raw_layer.h"
#include "formats/image/opened_image.h"
#include "formats/image/registry.h"
#include "io/base/log.h"
#include "io/base/parsing.h"
#include "io/local/host_file.h"
#include "io/local/scratch_file.h"
#include "server/control/linked_view.h"
#include "server/net/control_address.h"

namespace diskport::control {
namespace {

constexpr const char* kServiceUser = "diskport";
// These limit the wait for answers that take a server no work.
constexpr std::chrono::seconds kTimeToAnswer{30};
constexpr std::chrono::seconds kTimeToList{3};

bool is_believed(const Link& link, const Location& location) {
  const uid_t user = link.user();
  if (user == 0 || user == geteuid()) return true;
  if (const std::optional<Permissions> permissions = location.permissions())
    return permissions->owner == user || location.is_written_by(user);
  const passwd* service = getpwnam(kServiceUser);
  return service != nullptr && service->pw_uid == user;
}

// Returns null if no server has the image open for writing.
std::shared_ptr<Link> link_to_writer(const Location& location) {
  for (const std::string& address : control_addresses_for(location.id())) {
    const std::shared_ptr<Link> link = Link::connect(address);
    if (!link || !is_believed(*link, location)) continue;
    const Json reply = link->ask("find", {{"image", location.id()}},
                                 {.file = location.name(), .time_limit = kTimeToAnswer});
    if (flag_in(reply, "is-writing")) return link;
  }
  return nullptr;
}

std::shared_ptr<Link> link_to_process(pid_t server) {
  for (const std::string& address : control_addresses_of(server)) {
    std::shared_ptr<Link> link = Link::connect(address);
    if (link && link->process() == server) return link;
  }
  fail(ESRCH,
       "process {} is no diskport server that takes commands; see `diskport list`, and run this in "
       "the server's network namespace",
       server);
}

std::vector<std::string> texts_in(const Json& object, const char* key) {
  std::vector<std::string> texts;
  for (const Json& text : list_in(object, key))
    texts.push_back(text.is_string() ? text.get<std::string>() : "");
  return texts;
}

void require_fitting_options(const std::string& name, const Driver* driver,
                             const OpenOptions& options) {
  if (driver == nullptr) fail(EPROTO, "{}: its server names no known format", name);
  if (!options.format.empty() && options.format != driver->name())
    fail(EINVAL, "{}: it is being served as {}; {}", name, driver->name(), Remedy::kProbeFormat);
  if (!options.backing.empty())
    fail(EINVAL, "{}: it is being served, so it has the server's backing files; name no others",
         name);
}

Task<OpenedImage> open_view(std::shared_ptr<Link> link, size_t index, const Json& facts,
                            const Servers::Wanted& wanted, const OpenOptions& options) {
  const std::string& name = wanted.location->name();
  const auto view =
      std::make_shared<LinkedView>(link, index, name, number_in(facts, "size", File::kUnknownSize));
  OpenedImage image;
  image.driver = find_driver(text_in(facts, "format"));
  require_fitting_options(name, image.driver, options);
  image.served = view;
  image.files = texts_in(facts, "files");
  image.locations.push_back(wanted.location->shared_from_this());
  image.is_secret = flag_in(facts, "is-secret");
  image.extras = {number_in(facts, "snapshots"), number_in(facts, "bitmaps")};
  image.beyond_bitmaps = number_in(facts, "beyond-bitmaps", UINT64_MAX);
  if (flag_in(facts, "follows-bitmap"))
    image.enabled_bitmaps[wanted.view.bitmap] = view->fetch_changes();
  std::vector<std::shared_ptr<Layer>> layers(1, std::make_shared<RawLayer>(view, false));
  BackingChain chain = co_await make_chain(std::move(layers), options, image.is_secret, "");
  image.parts.push_back({"", std::make_shared<Disk>(std::move(chain)), true, image.driver});
  image.main_part = 0;
  co_return image;
}

Json describe_server(Link& link) {
  const Json reply = link.ask("list", Json::object(), {.file = "it", .time_limit = kTimeToList});
  const auto id_in = [&](const Json& entry) {
    return fmt::format("{}.{}", link.process(), number_in(entry, "id"));
  };
  Json server{{"pid", link.process()},
              {"uid", link.user()},
              {"exports", Json::array()},
              {"clients", Json::array()},
              {"jobs", Json::array()}};
  for (const Json& each : list_in(reply, "exports")) {
    const std::string failure = text_in(each, "failure");
    server["exports"].push_back({{"name", text_in(each, "name")},
                                 {"path", text_in(each, "path")},
                                 {"problem", failure.empty() ? Json() : Json(failure)}});
  }
  for (const Json& each : list_in(reply, "clients")) {
    server["clients"].push_back(
        {{"id", id_in(each)},
         {"peer", flag_in(each, "is-own") ? "the attached device" : text_in(each, "peer")},
         {"export", text_in(each, "export")},
         {"writable", flag_in(each, "writable")},
         {"since", number_in(each, "since", UINT32_MAX)}});
  }
  for (const Json& each : list_in(reply, "jobs")) {
    const uint64_t total = number_in(each, "total");
    const uint64_t process = number_in(each, "process");
    const std::string problem = text_in(each, "problem");
    server["jobs"].push_back({{"id", id_in(each)},
                              {"command", text_in(each, "command")},
                              {"process", process != 0 ? Json(process) : Json()},
                              {"image", text_in(each, "image")},
                              {"done", number_in(each, "done")},
                              {"total", total != 0 ? Json(total) : Json()},
                              {"problem", problem.empty() ? Json() : Json(problem)}});
  }
  return server;
}

}  // namespace

std::optional<pid_t> RunningServers::writer_of(const Location& location) {
  const std::shared_ptr<Link> link = link_to_writer(location);
  return link ? std::optional(link->process()) : std::nullopt;
}

std::optional<EditResult> RunningServers::edit(const Location& location, const ImageEdit& edit) {
  const std::shared_ptr<Link> link = link_to_writer(location);
  if (!link) return std::nullopt;
  const Json reply = link->ask("edit",
                               {{"image", location.id()},
                                {"command", command_},
                                {"kind", uint64_t{edit.kind}},
                                {"name", edit.name},
                                {"size", edit.size}},
                               {.file = location.name()});
  const Json& repair = field_of(reply, "repair");
  return EditResult{text_in(reply, "format"),
                    number_in(reply, "size"),
                    {number_in(repair, "corruptions"), number_in(repair, "leaks"),
                     number_in(repair, "corruptions-fixed"), number_in(repair, "leaks-fixed"),
                     texts_in(repair, "messages"), texts_in(repair, "bitmaps-in-use")}};
}

bool RunningServers::run(const Location& location, const JobRequest& request,
                         const JobProgress& progress) {
  const std::shared_ptr<Link> link = link_to_writer(location);
  if (!link) return false;
  Json message{{"image", location.id()},         {"command", command_},
               {"kind", uint64_t{request.kind}}, {"rate", request.rate},
               {"base", request.base},           {"target", request.target},
               {"format", request.format},       {"overwrite", request.overwrite},
               {"options", Json::array()}};
  for (const auto& [key, value] : request.format_options)
    message["options"].push_back({{"key", key}, {"value", value}});
  if (request.passphrase) message["passphrase"] = as_text(request.passphrase->bytes());
  link->ask("run", std::move(message), {.file = location.name(), .progress = progress});
  return true;
}

Task<std::vector<std::optional<OpenedImage>>> RunningServers::freeze(std::span<const Wanted> wanted,
                                                                     const OpenOptions& options) {
  struct Group {
    std::shared_ptr<Link> link;
    std::vector<size_t> members;  // Their places in `wanted`.
  };
  std::map<pid_t, Group> groups;
  for (size_t index = 0; index < wanted.size(); ++index) {
    const Location& location = *wanted[index].location;
    const std::shared_ptr<Link> link = link_to_writer(location);
    if (!link) continue;
    Group& group = groups.try_emplace(link->process(), Group{link, {}}).first->second;
    const ViewRequest& view = wanted[index].view;
    const std::shared_ptr<HostFile> scratch = make_scratch_file();
    group.link->ask("prepare",
                    {{"image", location.id()},
                     {"command", command_},
                     {"of-file", view.of_file},
                     {"snapshot", view.snapshot},
                     {"bitmap", view.bitmap},
                     {"scratch", scratch->name()}},
                    {.file = location.name(), .descriptor = scratch->fd()});
    group.members.push_back(index);
  }
  std::vector<std::optional<OpenedImage>> images(wanted.size());
  for (const auto& entry : groups) {
    const Group& group = entry.second;
    const std::string& name = wanted[group.members.front()].location->name();
    const Json reply = group.link->ask("freeze", Json::object(), {.file = name});
    const Json& views = list_in(reply, "views");
    if (views.size() != group.members.size())
      fail(EPROTO, "{}: its server has left out a view", name);
    for (size_t index = 0; index < views.size(); ++index) {
      const size_t member = group.members[index];
      images[member] = co_await open_view(group.link, index, views[index], wanted[member], options);
    }
  }
  co_return images;
}

Json list_servers() {
  std::map<pid_t, Json> servers;
  for (const std::string& address : control_addresses()) {
    const std::shared_ptr<Link> link = Link::connect(address);
    if (!link) continue;
    try {
      servers.emplace(link->process(), describe_server(*link));
    } catch (const Error& error) {
      if (error.code() != EPERM)
        log::warning("process {} is not listed: {}", link->process(), error.message().cause);
    }
  }
  Json list = Json::array();
  for (auto& entry : servers) list.push_back(std::move(entry.second));
  return list;
}

std::set<pid_t> running_servers() {
  std::set<pid_t> servers;
  for (const std::string& address : control_addresses()) {
    const std::shared_ptr<Link> link = Link::connect(address);
    if (link && (geteuid() == 0 || link->user() == geteuid())) servers.insert(link->process());
  }
  return servers;
}

void disconnect(const std::string& id) {
  const std::vector<std::string_view> numbers = split(id, ".");
  if (numbers.size() != 2 || id.find_first_not_of("0123456789.") != std::string::npos)
    fail(EINVAL, "\"{}\" is no ID; give one that `diskport list` shows, such as 1234.5", id);
  link_to_process(static_cast<pid_t>(parse_number(numbers[0], 1, INT32_MAX)))
      ->ask("disconnect", {{"id", parse_number(numbers[1], 0, INT64_MAX)}},
            {.file = id, .time_limit = kTimeToAnswer});
}

// The result comes through a socket of its own, since the control socket ends with the old program.
void upgrade(pid_t server) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    fail_system(errno, "cannot make a socket");
  const UniqueFd ours(ends[0]);
  UniqueFd theirs(ends[1]);
  const std::string name = fmt::format("process {}", server);
  link_to_process(server)->ask("upgrade", Json::object(),
                               {.file = name, .descriptor = theirs.get()});
  theirs = UniqueFd();
  const std::optional<Json> result = Channel(ours.get(), kMaxReplySize).receive();
  if (!result)
    fail(EIO, "{}: it has ended during its upgrade; see its log, and start it again", name);
  if (const std::string failure = text_in(*result, "failure"); !failure.empty())
    fail(EIO, "{}: it goes on with its old program: {}", name, failure);
}

ReloadResult reload(pid_t server) {
  const Json reply = link_to_process(server)->ask("reload", Json::object(),
                                                  {.file = fmt::format("process {}", server)});
  return {texts_in(reply, "errors"), texts_in(reply, "warnings")};
}

}  // namespace diskport::control
