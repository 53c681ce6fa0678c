//! What a node says of itself to those who choose the master.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Statement {
    /// As a master, it must be replaced, for this reason.
    Unfit(&'static str),
    /// As a replica, it must not be promoted, for this reason.
    Unpromotable(&'static str),
    /// It is shutting down.
    Leaving,
    /// It may be promoted, however long it has been without a master.
    InSync,
}

/// The objections that are in force, each with its reason.
#[derive(Clone, Debug, Default)]
pub struct Fitness(pub(crate) Vec<Statement>);

impl Fitness {
    /// Why the node, if it is a master, must be replaced at once.
    pub fn unfit(&self) -> Option<&'static str> {
        self.0.iter().find_map(|it| if let Statement::Unfit(why) = *it { Some(why) } else { None })
    }

    /// Whether the node, if it is a master, wants to hand over in good order.
    pub fn is_leaving(&self) -> bool {
        self.0.contains(&Statement::Leaving)
    }

    /// Whether the node is known to have every acknowledged write.
    pub fn is_in_sync(&self) -> bool {
        self.0.contains(&Statement::InSync)
    }

    /// Why the node, if it is a replica, must not be promoted.
    pub fn unpromotable(&self) -> Option<&'static str> {
        let reason = self.0.iter().find_map(|statement| match *statement {
            Statement::Unpromotable(why) => Some(why),
            _ => None,
        });
        reason.or(self.is_leaving().then_some("it is shutting down"))
    }

    /// Makes a statement. It stands until it has been withdrawn as often as it was made.
    pub(crate) fn add(&mut self, statement: Statement) {
        self.0.push(statement);
    }

    pub(crate) fn withdraw(&mut self, statement: Statement) {
        self.0.iter().position(|it| *it == statement).map(|index| self.0.remove(index));
    }

    /// Makes or withdraws a statement that has only one author.
    pub(crate) fn set(&mut self, statement: Statement, holds: bool) {
        if !holds {
            self.withdraw(statement);
        } else if !self.0.contains(&statement) {
            self.add(statement);
        }
    }
}
