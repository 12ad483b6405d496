//! Makes reports from the coordinator's answers, for the `fdist` command, the web pages and the
//! on-night-end program. Every method blocks.

use std::path::Path;

use fdist_proto::{JobId, ReleaseName, Span};

use crate::{
    model::{
        admin::{AdminReply, AdminRequest, Health, JobSummary, Tariff},
        job::Ledger,
        patch::{PatchOutline, PatchRequest, Run, RunChoice},
    },
    net::admin::{Client, Error},
    report::{
        Report,
        fleet::PeerList,
        jobs::JobLine,
        machines::Machine,
        network::NetworkMap,
        night::{Night, NightReport, Work},
        overview::Overview,
        patch::PatchStatus,
        releases::ReleaseList,
    },
};

/// One connection to the coordinator.
pub struct Reader(Client);

/// Sends a request, and returns what the expected variant of its reply holds.
macro_rules! ask {
    ($reader:expr, $request:expr => $reply:ident) => {
        $reader.0.ask(&$request).and_then(|reply| match reply {
            AdminReply::$reply(answer) => Ok(answer),
            _ => Err(Error::Unexpected),
        })
    };
}

impl Reader {
    pub fn connect(state_dir: &Path) -> Result<Self, Error> {
        Client::connect(state_dir).map(Self)
    }

    /// The report of a job, by default the latest.
    pub fn job(&mut self, job: Option<JobId>) -> Result<Report, Error> {
        let ledger = ask!(self, AdminRequest::Ledger { job } => Ledger)?;
        let (own, jobs) = (JobSummary::from(&*ledger), self.jobs()?);
        let others = self.ledgers(jobs.iter().filter(|other| own.ran_beside(other)))?;
        let runs = self.runs(&[], [&own])?;
        Ok(Report::among(&ledger, &others, &self.tariff()?).with_patch_runs(&runs))
    }

    /// The report of a night, unless none of the work belongs to it.
    pub fn night(&mut self, night: Night, work: &Work) -> Result<Option<NightReport>, Error> {
        let Work { jobs, patching } = work.of(night);
        let runs = self.runs(&Vec::from_iter(patching.runs.into_keys()), &jobs)?;
        Ok(NightReport::new(night, &self.ledgers(&jobs)?, &runs, &self.tariff()?))
    }

    pub fn work(&mut self) -> Result<Work, Error> {
        let patching = match ask!(self, AdminRequest::Patch(PatchRequest::Outline) => PatchOutline)
        {
            Err(error) if error.is_unknown_request() => PatchOutline::default(),
            outline => outline?,
        };
        Ok(Work { jobs: self.jobs()?, patching })
    }

    pub fn overview(&mut self, work: &Work) -> Result<Overview, Error> {
        Ok(Overview {
            roll: self.peers()?,
            jobs: work.jobs.iter().cloned().map(JobLine::from).collect(),
            releases: self.releases(None)?,
            patching: self.patching()?,
            health: self.health()?,
        })
    }

    /// All that is known of the peer with this name, unless there is none.
    pub fn machine(&mut self, name: &str) -> Result<Option<Machine>, Error> {
        let Some(peer) = self.peers()?.into_named(name) else { return Ok(None) };
        let history = ask!(self, AdminRequest::History { peer: peer.id } => History)?;
        let (releases, network) = (self.releases(None)?, self.network(None)?);
        Ok(Some(Machine::new(peer, &releases, self.patching()?, &network, &history)))
    }

    /// The present map, with the copies of `job`.
    pub fn network(&mut self, job: Option<JobId>) -> Result<NetworkMap, Error> {
        let mut map = NetworkMap::new(ask!(self, AdminRequest::Network => Network)?);
        // A large ledger takes long to read, and on one switch there is no uplink to count for.
        if let Some(job) = job.filter(|_| map.switches.has_branches())
            && let Some(ledger) = self.kept_ledger(job)?
        {
            map.count_copies(&ledger);
        }
        Ok(map)
    }

    pub fn releases(&mut self, name: Option<ReleaseName>) -> Result<ReleaseList, Error> {
        ask!(self, AdminRequest::Releases { name } => Releases).map(ReleaseList::new)
    }

    pub fn patching(&mut self) -> Result<PatchStatus, Error> {
        let request = AdminRequest::Patch(PatchRequest::Status { wait: false });
        ask!(self, request => PatchStatus).map(PatchStatus::new)
    }

    pub fn health(&mut self) -> Result<Health, Error> {
        ask!(self, AdminRequest::Health => Health)
    }

    pub fn tariff(&mut self) -> Result<Tariff, Error> {
        ask!(self, AdminRequest::Tariff => Tariff)
    }

    /// The peers that are not revoked.
    fn peers(&mut self) -> Result<PeerList, Error> {
        let peers = ask!(self, AdminRequest::PeersBrief => Peers)?;
        Ok(PeerList::new(peers.into_iter().filter(|peer| !peer.record.revoked)))
    }

    fn jobs(&mut self) -> Result<Vec<JobSummary>, Error> {
        ask!(self, AdminRequest::Jobs => Jobs)
    }

    fn ledgers<'a>(
        &mut self,
        jobs: impl IntoIterator<Item = &'a JobSummary>,
    ) -> Result<Vec<Ledger>, Error> {
        jobs.into_iter().filter_map(|summary| self.kept_ledger(summary.job).transpose()).collect()
    }

    fn kept_ledger(&mut self, job: JobId) -> Result<Option<Ledger>, Error> {
        if_kept(ask!(self, AdminRequest::Ledger { job: Some(job) } => Ledger))
    }

    /// The runs of `fdist patch` that have these numbers, or have started any of these jobs.
    fn runs<'a>(
        &mut self,
        numbers: &[u64],
        jobs: impl IntoIterator<Item = &'a JobSummary>,
    ) -> Result<Vec<Run>, Error> {
        let mirrors = jobs.into_iter().filter(|job| job.name.is_os_mirror());
        let choices = numbers.iter().copied().map(RunChoice::Number);
        let mut runs = Vec::<Run>::new();
        for run in choices.chain(mirrors.map(|it| RunChoice::OfJob(it.job))) {
            if !matches!(run, RunChoice::OfJob(job) if runs.iter().any(|it| it.jobs.contains_key(&job)))
            {
                let request = AdminRequest::Patch(PatchRequest::Run { run, wait: Span::ZERO });
                runs.extend(if_kept(ask!(self, request => PatchRun))?);
            }
        }
        Ok(runs)
    }
}

/// A job or a run may have been cleared away since it was listed.
fn if_kept<T>(answer: Result<Box<T>, Error>) -> Result<Option<T>, Error> {
    match answer {
        Err(error) if error.is_usage() => Ok(None),
        answer => answer.map(|kept| Some(*kept)),
    }
}
